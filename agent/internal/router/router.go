// Package router joins the protocols of one router into one state machine: the
// owners of prefixes, a LEC table for each plane, and the composer. It has no
// sockets, clocks or goroutines, and both the daemon and the simulator run it.
package router

import (
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/composer"
	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/beat"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/netif"
	"github.com/magnalium/magnalium/internal/owner"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/wire"
	"github.com/magnalium/magnalium/resource"
	"github.com/magnalium/magnalium/verify"
)

// MaxPlanes is the most planes that one router may run.
const MaxPlanes = 16

// Herd is about as many prefixes as can be moved one by one in 10 ms.
const Herd = 256

// Config is what a Router starts from.
type Config struct {
	Name     ident.Router
	Settings Settings
	// Interfaces holds all of the router's interfaces.
	Interfaces []netif.Interface
	// Inherited is what an earlier run left in the kernel.
	Inherited []route.Change
	// InheritedPolicy is the digest of the policy that those routes obey.
	InheritedPolicy policy.Digest
	// Seed must differ for each start.
	Seed uint64
}

// Settings is what a reload can change.
type Settings struct {
	Prefixes []netip.Prefix
	// Planes is in order of preference.
	Planes []ident.Plane
	Repair bool
	Grace  time.Duration
	Policy []policy.Requirement
	// Runs reports whether the router looks for neighbours on an interface.
	Runs func(name string) bool
	// Budget limits verification. With the zero Budget nothing is deferred.
	Budget resource.Budget
	// Beat is the interval of the quick beat, or zero if nothing is to wait for one.
	Beat time.Duration
	// Herd is the fewest prefixes that leave a failed link as one, or zero for never.
	Herd int
}

// Output is what one Settle asks for, in the order in which it must be done.
type Output struct {
	// Policy is set if the denials or the digest have changed.
	Policy   *policy.Table
	Routes   []route.Change
	Herding  route.Herding
	Messages []Message
	// Urgent counts the messages, from the first, that may overtake the rest of this
	// and of earlier outputs. The rest are changes of Paths.
	Urgent int
	// Resets holds the sessions whose neighbour said something unusable.
	Resets []flood.Session
	Moves  []headerspace.Class[composer.Move]
	Faults []error
}

// A Message is a payload for one neighbour.
type Message struct {
	To      flood.Session
	Payload []byte
}

// Counters count from the start.
type Counters struct {
	composer.Counters
	Sent, Received, Malformed, Unknown uint64
	// Verified counts the units of work that the queue has run, and Bypassed the
	// packet sets that have been taken past it.
	Verified, Bypassed uint64
}

// A Router's inputs only note what they affect, and Settle does the work.
type Router struct {
	name     ident.Router
	settings Settings
	owners   *owner.Registry
	// tables also holds the planes that only neighbours run, so that a reload which
	// adds one finds their paths already here.
	tables map[ident.Plane]*verify.Table
	fibs   map[ident.Plane]*verify.FIB // of the planes that use Update
	work   work
	beats  beat.Beats
	// unsaid holds, for each plane, the packets whose new path waits for the beat.
	unsaid   map[ident.Plane]*headerspace.Set
	composer *composer.Composer
	policy   *policy.Table // nil when it must be compiled again
	sources  policy.Sources
	newcomer bool // as the policy was compiled

	sessions   map[ident.Router]*session
	interfaces []netif.Interface
	peers      peers
	neighbors  *adjacency.Table // nil when it must be built again

	// failing is set if an input since the last Settle has told of a failure.
	failing bool

	counters Counters
	out      Output
	bulk     []Message
}

// New returns a router that has no neighbour yet.
func New(cfg Config, now time.Time) *Router {
	r := &Router{
		name:     cfg.Name,
		owners:   owner.New(cfg.Name, cfg.Seed, now),
		tables:   map[ident.Plane]*verify.Table{},
		fibs:     map[ident.Plane]*verify.FIB{},
		unsaid:   map[ident.Plane]*headerspace.Set{},
		sessions: map[ident.Router]*session{},
	}
	r.composer = composer.New(composer.Config{
		Self: cfg.Name, Owners: r.owners.Map(), Beats: &r.beats, Inherited: cfg.Inherited, InheritedPolicy: cfg.InheritedPolicy, Seed: cfg.Seed,
	}, now)
	r.SetInterfaces(cfg.Interfaces)
	r.Configure(now, cfg.Settings)
	return r
}

// Configure changes the settings. A plane that stays keeps its rules.
func (r *Router) Configure(now time.Time, s Settings) {
	for _, name := range r.settings.Planes {
		if !slices.Contains(s.Planes, name) {
			delete(r.fibs, name)
			r.Update(name, fib.Update{})
		}
	}
	r.settings, r.policy = s, nil
	r.beats.SetInterval(s.Beat)
	planes := make([]composer.Plane, len(s.Planes))
	for i, name := range s.Planes {
		planes[i] = composer.Plane{Name: name, Table: r.table(name)}
	}
	r.resetWork()
	r.composer.Configure(composer.Settings{Planes: planes, Repair: s.Repair, Grace: s.Grace, Herd: s.Herd, Runs: s.Runs})
	r.owners.Own(now, s.Prefixes)
	r.owners.SetPolicy(now, uint64(policy.DigestOf(s.Policy)))
}

func (r *Router) table(name ident.Plane) *verify.Table {
	t := r.tables[name]
	if t == nil {
		t = verify.NewTable(r.name, r.owners.Map())
		t.OnProposal(r.composer.Touch)
		for _, all := range headerspace.Everything() {
			t.Touch(all)
		}
		r.tables[name], r.unsaid[name], r.neighbors = t, new(headerspace.Set), nil
		r.resetWork()
	}
	return t
}

// Update changes the rules of one of the router's planes.
func (r *Router) Update(plane ident.Plane, u fib.Update) {
	if !slices.Contains(r.settings.Planes, plane) {
		return
	}
	if r.fibs[plane] == nil {
		r.fibs[plane] = new(verify.FIB)
	}
	revision, err := r.fibs[plane].Apply(u)
	r.Revise(plane, revision, err)
}

// Revise is Update for a caller that keeps the plane's FIB, so as to change it in
// another goroutine. It takes the results of FIB.Apply.
func (r *Router) Revise(plane ident.Plane, revision *verify.Revision, err error) {
	if slices.Contains(r.settings.Planes, plane) {
		r.tables[plane].Revise(revision)
		r.fault(err)
	}
}

func (r *Router) fault(err error) {
	if err != nil {
		r.out.Faults = append(r.out.Faults, err)
	}
}

// SetInterfaces takes all of the router's interfaces.
func (r *Router) SetInterfaces(all []netif.Interface) {
	for _, old := range r.interfaces {
		r.failing = r.failing || old.Up && !slices.ContainsFunc(all, func(ifc netif.Interface) bool { return ifc.Index == old.Index && ifc.Up })
	}
	r.interfaces, r.neighbors = all, nil
	var subnets []netip.Prefix
	for _, ifc := range all {
		for _, a := range ifc.Addrs {
			if !a.IsSingleIP() {
				subnets = append(subnets, a.Masked())
			}
		}
	}
	r.composer.SetAttached(subnets)
}

// maxHurried is the size of the tables beyond which work on them may take long.
const maxHurried = 20_000

// InAHurry reports whether the next Settle has a failure to deal with, and all that
// follows is brief enough to go before everything else on the machine.
func (r *Router) InAHurry() bool {
	if !r.failing {
		return false
	}
	size := r.owners.Map().Size()
	for _, t := range r.tables {
		rules, _ := t.Rules()
		size += rules
	}
	return size <= maxHurried
}

// Settle brings everything up to date with the inputs and the time, except for the
// verification that must wait for a later slot.
func (r *Router) Settle(now time.Time) Output {
	r.beats.Begin(now)
	if r.neighbors == nil {
		r.neighbors = adjacency.New(r.interfaces, r.peers)
		for _, t := range r.tables {
			t.SetNeighbors(r.neighbors)
		}
		r.composer.SetNeighbors(r.neighbors)
	}

	r.owners.Tick(now)
	owners := r.owners.Drain()
	r.compilePolicy(now, owners.Roster || len(owners.Changes) > 0)
	for _, change := range owners.Changes {
		for _, t := range r.tables {
			t.Touch(headerspace.To(change.Prefix))
		}
		r.composer.Own(change)
		r.work.resting = false
	}
	for _, a := range owners.Announce {
		r.broadcast(a.Except, a.Message)
	}

	r.verify(now)
	composed := r.composer.Settle(now)
	for changes := range wire.Batches(composed.Offers) {
		r.broadcast("", &wire.Offers{Entries: changes})
		r.bypass(now, changes)
		r.noteOffers(changes)
	}
	if r.beats.Slow.IsOn() || r.work.bulk {
		r.announceWaiting()
	}
	r.failing, r.work.bulk = false, false
	r.trackCover(now, composed.Moves)
	r.greet(now)
	for _, m := range slices.Concat(owners.Send, composed.Send) {
		r.send(r.sessions[m.To], wire.Encode(m.Message))
	}

	out := r.out
	out.Policy, out.Routes, out.Herding, out.Moves = composed.Policy, composed.Routes, composed.Herding, composed.Moves
	out.Urgent, out.Messages = len(out.Messages), append(out.Messages, r.bulk...)
	r.counters.Sent += uint64(len(out.Messages))
	r.out, r.bulk = Output{}, nil
	return out
}

// compilePolicy does so again only if it, or what its routers own, has changed.
func (r *Router) compilePolicy(now time.Time, ownersChanged bool) {
	if r.policy != nil && !ownersChanged && r.newcomer == r.composer.Newcomer(now) {
		return
	}
	r.newcomer = r.composer.Newcomer(now)
	if sources := policy.SourcesOf(r.settings.Policy, r.owners, r.newcomer); r.policy == nil || !sources.Equal(r.sources) {
		r.sources, r.policy = sources, policy.Compile(r.settings.Policy, sources)
		r.composer.SetPolicy(r.policy)
		r.compilePolicy(now, false) // The routes that were inherited may not be for this policy.
	}
}

// Source returns the address from which the router's own packets of a family come
// unless they choose one: the first that it owns, since no other can be answered.
func (r *Router) Source(f headerspace.Family) netip.Addr {
	for _, ifc := range r.interfaces {
		for _, a := range ifc.Addrs {
			addr := a.Addr()
			owners := r.owners.Map().Get(headerspace.Packet{Dst: addr})
			if headerspace.FamilyOf(addr) == f && addr.IsGlobalUnicast() && owners.Bits() > 0 && owners.Value.Has(r.name) {
				return addr
			}
		}
	}
	return netip.Addr{}
}

// Deadline returns when Settle is next due without an input.
func (r *Router) Deadline() time.Time {
	next := r.owners.Deadline()
	for _, deadline := range [...]func() (time.Time, bool){r.composer.Deadline, r.beats.Quick.Deadline, r.beats.Slow.Deadline, r.work.deadline, r.work.cover.deadline} {
		if due, ok := deadline(); ok && due.Before(next) {
			next = due
		}
	}
	return next
}
