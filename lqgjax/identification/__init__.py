"""A plant and its noise from a log: `identify`.

Every model is held as its one-step predictor, and judged by the likelihood of its errors. The work
on the samples is in NumPy, since the search changes the order at every turn and no two logs have
the same length. So neither compiles anything.

| file | its job |
|---|---|
| `identifier.py` | The public function, which calls the others in turn |
| `experiment.py` | A log made ready for either kind of model, and the result |
| `records.py` | Checked signals in units of their own spread, and the part that is held out |
| `recurrences.py` | A linear recurrence over many samples |
| `predictor.py` | A predictor, and its errors on a record |
| `likelihood.py` | The derivatives of those errors, and the descent that uses them |
| `lagged.py` | Regressions on the recent past, which need no model |
| `log_checks.py` | What those say of the experiment: its feedback, excitation and dead time |
| `subspace.py` | Starting models from those regressions |
| `black_box.py` | The best predictor near a start, with every entry free |
| `structure_search.py` | The choice of order, dead time and D |
| `innovation_form.py` | The `Plant` that such a predictor stands for |
| `user_model.py` | The user's function from parameters to a plant, and its derivatives |
| `grey_box.py` | The best parameters of the user's own model, and their errors |
| `validation.py` | The fit on the held-out part |
| `doubts.py` | The reasons to refuse a log or to doubt a model, in words |
"""
