package sim

import (
	"slices"
	"strings"
	"testing"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
)

// router returns the router of a name, which it adds if need be.
func (w *world) router(name string) *node {
	i := slices.IndexFunc(w.nodes, func(n *node) bool { return string(n.name) == name })
	if i < 0 {
		return w.addRouter(ident.Router(name))
	}
	return w.nodes[i]
}

// link lays cables, given as "a-b b-c".
func (w *world) link(list string) {
	for link := range strings.FieldsSeq(list) {
		a, b, _ := strings.Cut(link, "-")
		w.connect(true, w.router(a), w.router(b))
	}
}

// wire returns the first wire between two routers.
func (w *world) wire(a, b string) wire {
	wires := w.router(a).wires()
	return wires[slices.IndexFunc(wires, func(x wire) bool { return x.to.node == w.router(b) })]
}

// watch has the oracle watch a packet between two routers, and returns it.
func (w *world) watch(src, dst string, port uint16) packet {
	w.sample(w.router(src).prefixes[0].Addr().Next(), w.router(dst).prefixes[0].Addr().Next(), headerspace.TCP, port)
	return w.oracle.packets[len(w.oracle.packets)-1]
}

// watchAll has the oracle watch a packet for each router.
func (w *world) watchAll() {
	for _, n := range w.nodes {
		w.watch(string(w.nodes[0].name), string(n.name), 80)
	}
}

func oneEach(*segment) int { return 1 }

// open boots a network whose planes take the fewest hops, and holds it to the promises.
func (w *world) open(t testing.TB) {
	t.Helper()
	w.lay(func() func(*segment) int { return oneEach })
	w.boot()
	w.verify(t)
}

// verify holds a network that rests to the promises.
func (w *world) verify(t testing.TB) {
	t.Helper()
	if w.oracle.checkRest(); w.oracle.failure != nil {
		t.Fatalf("%v\n%s", w.oracle.failure, strings.Join(w.story, "\n"))
	}
}

// expectPath checks the routers that a packet passes, given as "a b c".
func expectPath(t testing.TB, p packet, want string) {
	t.Helper()
	if got := p.follow(p.ingresses[0]).String(); got != "delivered["+want+"]" {
		t.Errorf("%v is %s, want it delivered by %s", p, got, want)
	}
}
