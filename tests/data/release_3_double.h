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
    double x[3];
} loop_state;

static inline void loop_init(loop_state *s)
{
    int i;
    for (i = 0; i < 3; ++i) s->x[i] = 0;
}

static inline void loop_step(loop_state *s, const double *y, double *u)
{
    static const double to_u[1][5] = {
        {-0.6839557621942993, 0.0, -0.48003643567799914, -0.4317924309744095, 0.14628920366246634}
    };
    static const double to_change[3][6] = {
        {-0.07017896974467674, 0.0, -1.1938132281276217, -0.4317924309744095, 0.07017896974467674,
         0.0},
        {1.0, -1.0, 0.0, 0.0, -1.0, 0.0},
        {0.0, 0.0, 0.0, 0.0, -0.637666558531833, 1.0}
    };
    double known[6], change[3];
    int i, j;

    for (j = 0; j < 2; ++j) known[j] = y[j];
    for (j = 0; j < 3; ++j) known[2 + j] = s->x[j];
    for (i = 0; i < 1; ++i) {
        double sum = 0;
        for (j = 0; j < 5; ++j) sum += to_u[i][j] * known[j];
        u[i] = sum;
    }

    /* What the limits cut off drives the states that keep it from winding up. */
    known[5] = -u[0];
    if (u[0] > 2.0) u[0] = 2.0;
    known[5] += u[0];

    for (i = 0; i < 3; ++i) {
        double sum = 0;
        for (j = 0; j < 6; ++j) sum += to_change[i][j] * known[j];
        change[i] = sum;
    }
    for (i = 0; i < 3; ++i) s->x[i] += change[i];
}

#endif
