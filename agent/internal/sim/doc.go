// Package sim runs the real state machines of many routers in virtual time, under
// seeded faults, and holds them to the promises.
//
// Only the wires, the radios, the clock and the kernels are imitated. Frames are encoded,
// authenticated, lost, repeated and reordered, and each route change lands in the
// router's kernel on its own. An oracle that shares no logic with the agent walks
// packets through those kernels after every one. A seed gives the same run each time.
package sim
