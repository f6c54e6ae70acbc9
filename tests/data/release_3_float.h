/* loop: a digital controller, written by lqgjax 0.2.0 in header format 1.
 *
 * Call loop_init once. Then, every 0.1 units of time, measure y, call loop_step and apply u.
 * The sign of the feedback is included. Signals are deviations from the operating point.
 *
 *   y[0]  measurement
 *   y[1]  reference for y[0]
 *   u[0]  input valve
 */
#ifndef loop_LQGJAX_H
#define loop_LQGJAX_H

#define loop_SAMPLE_TIME 0.1
#define loop_Y_SIZE 2
#define loop_U_SIZE 1

typedef struct {
    float x[3];
    float lost[3];
} loop_state;

static inline void loop_init(loop_state *s)
{
    int i;
    for (i = 0; i < 3; ++i) s->x[i] = s->lost[i] = 0;
}

static inline void loop_step(loop_state *s, const float *y, float *u)
{
    static const float to_u[1][5] = {
        {-0.6839558f, 0.0f, -15.361166f, -0.43179244f, 0.1462892f}
    };
    static const float to_change[3][6] = {
        {-0.0021930928f, 0.0f, -1.1938132f, -0.013493514f, 0.0021930928f, 0.0f},
        {1.0f, -1.0f, 0.0f, 0.0f, -1.0f, 0.0f},
        {0.0f, 0.0f, 0.0f, 0.0f, -0.6376666f, 1.0f}
    };
    float known[6], change[3];
    int i, j;

    for (j = 0; j < 2; ++j) known[j] = y[j];
    for (j = 0; j < 3; ++j) known[2 + j] = s->x[j];
    for (i = 0; i < 1; ++i) {
        float sum = 0;
        for (j = 0; j < 5; ++j) sum += to_u[i][j] * known[j];
        u[i] = sum;
    }

    /* What the limits cut off drives the states that keep it from winding up. */
    known[5] = -u[0];
    if (u[0] > 2.0f) u[0] = 2.0f;
    known[5] += u[0];

    for (i = 0; i < 3; ++i) {
        float sum = 0;
        for (j = 0; j < 6; ++j) sum += to_change[i][j] * known[j];
        change[i] = sum;
    }
    /* What rounding takes from a small change is added to the next. -ffast-math would undo this. */
    for (i = 0; i < 3; ++i) {
        const float step = change[i] + s->lost[i], next = s->x[i] + step;
        s->lost[i] = step - (next - s->x[i]);
        s->x[i] = next;
    }
}

#endif
