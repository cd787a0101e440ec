// Package composer decides, for each packet set, which next hop the router
// installs, and changes it in an order that causes no loop and no loss.
//
// Beside each plane's path, routers announce the composed path that packets
// really take from them: an offer. Among the neighbours whose offer delivers and
// does not come back, a router takes
//
//  1. the most preferred plane that is right from here to the end;
//  2. else a next hop that some plane proposes;
//  3. else, with repair on, the neighbour in use or the one with the shortest offer;
//  4. else it withdraws its own offer, but keeps the route for the grace time;
//  5. and then it drops.
//
// A weak path ranks after every sound one, whatever its step. Weakness comes from
// links that fade and routers that move, and is announced with the offer.
//
// A router leaves a path at once only when carrier loss has killed it, and
// otherwise after a handshake along the new one. docs/protocol.md argues why
// that keeps the promises.
//
// A requirement on the whole path, such as a waypoint, cannot be met hop by hop.
// For such a set the ingress picks the path, and binds each router on it with a
// claim.
//
// A Composer is a state machine with no sockets, clocks or goroutines. Package
// kernel carries out its changes.
package composer
