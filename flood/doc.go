// Package flood finds a router's neighbours and delivers messages to them
// reliably, in authenticated Ethernet frames that depend on no routing.
//
// A [Node] is a state machine without sockets, clocks or goroutines. Its owner
// passes in frames and the time, calls [Node.Tick] at [Node.Deadline], and takes
// the effects from [Node.Drain] after any of these. Package ether does so on Linux.
//
// Each interface is a port. A sender heard there is a candidate until it echoes
// a challenge, and then an adjacency. The adjacencies of one router make a peer,
// which has one session at a time. Each end judges an adjacency from its own
// measures and reports to the other, and a port's air decides when its frames
// leave. The protocol is in docs/frames.md.
package flood
