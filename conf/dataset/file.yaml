path: ???
key: null # the array to read, where the file has several
axes: null # its axes, such as nxyt: n cases, t time, c channels, x and y the grid
forcing: null # the variables that are known inputs and no part of the state, as in [top,wind]
span: null # frames to go back; null is the whole trajectory, or a few where there is only one
simulate: null # the file holds initial states: run the solver for this many frames from each
periodic: auto # or true, false, or one for each axis, such as [true,false]
