// Package verify finds where one control plane really takes each packet.
//
// A router keeps a Table for each plane. The table partitions header space into
// local equivalence classes (LECs): the packets that share one downstream path
// and one fate. A router's path is itself followed by the path that its next hop
// announced, so a change travels upstream for exactly as far as it changes
// tables. Judge turns a path into a verdict, and thereby the classes into the
// packets for which the plane is right and those for which it is wrong.
//
// A table either settles at once, or defers its work. Then the affected packets are
// stale until a scheduler has cut them into classes and verified those.
//
// A Table is a state machine with no sockets, clocks or goroutines.
package verify
