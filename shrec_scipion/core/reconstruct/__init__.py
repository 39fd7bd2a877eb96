"""One model of a helix and of how strips show it. Every engine's proposals are fitted and posed with it.

`model` holds the layer lines and `track` how one filament lies. `view` and `projection` say what image the
two predict. `place` and `follow` find a track, `fit` finds the lines, and `refine` takes turns between them.
`maps` and `fsc` make the map. `docs/method.md` has the equations.
"""
