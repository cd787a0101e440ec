// Package router is an OLSRv2 router (RFC 7181) as a state machine without
// sockets, clocks or goroutines. Each address family is an instance of its own.
//
// After SetHost, SetNetworks or Receive, and whenever Deadline comes, the caller
// runs Advance and sends the packets that it yields.
package router

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/moment"
	"github.com/magnalium/magnalium/olsr/internal/dat"
	"github.com/magnalium/magnalium/olsr/internal/integrity"
	"github.com/magnalium/magnalium/olsr/internal/metric"
	"github.com/magnalium/magnalium/olsr/internal/nhdp"
	"github.com/magnalium/magnalium/olsr/internal/routing"
	"github.com/magnalium/magnalium/olsr/internal/topology"
)

// Config holds the parameters.
type Config struct {
	nhdp.Config
	HelloMinInterval          time.Duration
	TCInterval, TCMinInterval time.Duration
	// NoLinkRoutes neither advertises nor routes to interface addresses.
	NoLinkRoutes bool
	// Key turns integrity protection on, with timestamps good for MaxAge.
	Key    []byte
	MaxAge time.Duration
	// OtherKeys are accepted beside Key.
	OtherKeys [][]byte
	// Seed determines the jitter.
	Seed uint64
}

// An Interface is a MANET interface that is up.
type Interface struct {
	Index ident.IfIndex
	MTU   int
	// Addrs holds its addresses of both families.
	Addrs []netip.Addr
	// Cost is the incoming metric of its links. If it is unknown, DAT finds it.
	Cost    metric.Link
	Bitrate dat.Bitrate
}

// A Host is what the router runs on.
type Host struct {
	// Originators has an address for each family that is to run.
	Originators []netip.Addr
	Interfaces  []Interface
	// Others holds the addresses of other interfaces that are to be announced.
	Others []netip.Addr
}

// A Packet is a datagram to or from the MANET group of its source's family.
type Packet struct {
	Index  ident.IfIndex
	Source netip.Addr
	Data   []byte
}

// A Router is not safe for concurrent use.
type Router struct {
	config Config
	random *rand.Rand
	// guard is nil without a key.
	guard *integrity.Guard
	// families holds IPv4 and then IPv6.
	families [2]*family
	seen     duplicates
	counters Counters
	// All interfaces and families share these schedules, so as to wake once.
	nextHellos, nextTCs, nextDeparture time.Time
	helloSeq                           uint16
	routesChanged                      bool
	// rested is when the router will have its whole allowance of hurry again.
	rested time.Time
	// scratch holds the packet that is being sent.
	scratch []byte
}

// A family is the protocol's instance for one address length.
type family struct {
	bits             int
	helloMinInterval time.Duration
	neighborhood     *nhdp.Base
	topology         *topology.Base
	ports            []*port
	advertisement    advertisement
}

// New returns a router without interfaces.
func New(now time.Time, c Config) *Router {
	r := &Router{config: c, random: rand.New(rand.NewPCG(c.Seed, 0)), seen: duplicates{hold: duplicateHold}, nextHellos: now, nextTCs: now}
	if c.Key != nil {
		r.guard, r.helloSeq = integrity.New(c.Key, c.MaxAge, c.OtherKeys...), uint16(r.random.Uint32())
		// A message is remembered for as long as its timestamp could pass.
		r.seen.hold = max(duplicateHold, 2*c.MaxAge+time.Second)
	}
	for i, bits := range [...]int{32, 128} {
		r.families[i] = &family{
			bits: bits, helloMinInterval: c.HelloMinInterval,
			neighborhood: nhdp.New(c.Config), topology: topology.New(), advertisement: newAdvertisement(now, c),
		}
	}
	return r
}

// family returns the instance for addresses of so many bits, or nil if it does not run.
func (r *Router) family(bits int) *family {
	for _, f := range r.families {
		if f.bits == bits && f.neighborhood.Originator().IsValid() {
			return f
		}
	}
	return nil
}

// own returns those of addrs that are of the family.
func (f *family) own(addrs []netip.Addr) []netip.Addr {
	var kept []netip.Addr
	for _, a := range addrs {
		if a.BitLen() == f.bits {
			kept = append(kept, a)
		}
	}
	return kept
}

// SetHost replaces the router's interfaces and addresses. The links of an
// interface that is left out are lost at once.
func (r *Router) SetHost(now time.Time, h Host) {
	for _, f := range r.families {
		f.configure(now, h)
		// No other router acts on this event in step, so it needs no jitter.
		f.neighborhood.Update(now)
		r.announce(now, f, 0)
	}
}

// Advance does what is due, and calls send with each packet, which is valid only
// during that call.
func (r *Router) Advance(now time.Time, send func(Packet)) {
	hellos, tcs := !now.Before(r.nextHellos), !now.Before(r.nextTCs)
	if hellos {
		r.nextHellos = now.Add(r.config.HelloInterval - r.jitter(r.config.HelloInterval/4))
	}
	if tcs {
		r.nextTCs = now.Add(r.config.TCInterval - r.jitter(r.maxJitter()))
	}
	for _, f := range r.families {
		if (hellos || isDue(f.neighborhood.Deadline(), now)) && f.neighborhood.Update(now) {
			r.announce(now, f, r.maxJitter())
		}
		r.routesChanged = f.topology.Expire(now) || r.routesChanged
		if tcs {
			f.advertisement.schedule.request(now)
		}
		if isDue(f.advertisement.schedule.due, now) {
			r.originate(now, f)
		}
		for _, p := range f.ports {
			if hellos {
				p.schedule.request(now)
			}
			r.transmit(now, p, send)
		}
	}
}

// Deadline returns when Advance is next needed.
func (r *Router) Deadline() time.Time {
	t := moment.Sooner(r.nextHellos, r.nextTCs)
	for _, f := range r.families {
		t = moment.Sooner(moment.Sooner(t, f.advertisement.schedule.due), moment.Sooner(f.neighborhood.Deadline(), f.topology.Deadline()))
		for _, p := range f.ports {
			t = moment.Sooner(t, moment.Sooner(p.schedule.due, p.flush))
		}
	}
	return t
}

// announce draws the consequences of changes to the neighbourhood. The messages that
// they trigger wait for up to maxJitter on shared media.
func (r *Router) announce(now time.Time, f *family, maxJitter time.Duration) {
	r.routesChanged = true
	for _, p := range f.ports {
		if p.setHello(f.neighborhood.Hello(p.iface)) {
			p.schedule.request(now.Add(r.jitterIf(p.iface.IsShared(), maxJitter)))
		}
	}
	if f.advertisement.setNeighbors(now, f.neighborhood, r.config.NoLinkRoutes) {
		f.advertisement.schedule.request(now.Add(r.jitterIf(f.isShared(), maxJitter)))
	}
}

// RoutesChanged reports whether Routes may return something new.
func (r *Router) RoutesChanged() bool { return r.routesChanged }

// Routes calculates the Routing Set of both families.
func (r *Router) Routes() routing.Set {
	r.routesChanged = false
	routes := r.families[0].graph(r.config.NoLinkRoutes).Calculate()
	maps.Copy(routes, r.families[1].graph(r.config.NoLinkRoutes).Calculate())
	return routes
}
