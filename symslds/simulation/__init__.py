"""Sample the system and run filters on it: the witness, which shares none of the engine's formulas.

docs/simulation.md describes the methods. The files are:

- `arrays`, `factors`, `kalman`: the operations that steps are written in; L D L'; one Kalman step
- `truth`, `chain`: sample the system; the modes' probabilities
- `linear`, `path_gain`, `best_linear`, `multiple_model`, `stacked`, `fixed_interval`,
  `steady_gain`: the built-in filters
- `equations`, `lines`: a filter's own lines: the map that they apply, and their evaluation
- `experiment`, `chunk`, `run`: one step of everything; the tallies of some runs; all the chunks
- `measured`, `rare_events`: moments and round-off; what was not drawn
- `choice`, `stepper`: which way to run; NumPy
- `tracing`, `program`, `tape`, `straight_line`, `compiled`, `numba_module`: from a traced step to
  compiled code. Tracing drops the work on entries that are always 0 or 1.

To run a filter in a new way, write a subclass of `running.RunningFilter` with its `step`, and
choose it in `filters.running_filter`. If the step uses only arithmetic and the operations of
`arrays`, it is compiled with no further work.
"""
