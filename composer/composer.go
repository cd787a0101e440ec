package composer

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/composer/internal/compile"
	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/owner"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/wire"
	"github.com/magnalium/magnalium/verify"
)

// Config is what a Composer starts from.
type Config struct {
	Self ident.Router
	// Owners is the router's live map of owners.
	Owners   *owner.Map
	Settings Settings
	// Inherited is what an earlier run left in the kernel. It stays for the grace
	// time, or until a verified path replaces it.
	Inherited []route.Change
	// Seed must differ for each start.
	Seed uint64
}

// Settings is what a reload can change.
type Settings struct {
	// Planes is in order of preference.
	Planes []Plane
	Repair bool
	Grace  time.Duration
}

// A Plane is a control plane and its live LEC table.
type Plane struct {
	Name  ident.Plane
	Table *verify.Table
}

// Output is what one Settle asks for, in the order in which it must be done: a
// neighbour that hears of a path counts on the kernel having it.
type Output struct {
	Routes []route.Change
	// Offers is the update for every neighbour.
	Offers []wire.Entry[wire.Offer]
	Send   []wire.Addressed
	// Moves is for the record.
	Moves []headerspace.Class[Move]
}

// A Move is a change of step, plane or next hop.
type Move struct {
	From, To Choice
}

// A Choice is the part of an assignment that this router picks.
type Choice struct {
	Step  Step
	Plane ident.Plane
	Via   adjacency.Link
}

// Counters count from the start.
type Counters struct {
	Probes, Refusals uint64
}

// A Composer holds one router's assignments. Its inputs only note what they
// affect, and Settle does the work.
type Composer struct {
	self      ident.Router
	owners    *owner.Map
	settings  Settings
	neighbors *adjacency.Table
	subnets   []netip.Prefix
	attached  headerspace.Set
	offers    wire.Heard[wire.Offer]
	probes    []received

	states    headerspace.Map[stored]
	dirty     headerspace.Set
	reoffered headerspace.Set
	routes    compile.Compiler

	start    time.Time
	now      instant
	alarm    instant // no state has an earlier deadline
	adoption instant // when the inherited prefixes are let go
	random   *rand.Rand
	probeID  uint64 // odd, so never zero
	counters Counters
	moves    headerspace.Classes[Move]
	out      Output
}

type received struct {
	from  ident.Router
	probe *wire.Probe
}

// New returns a composer. SetNeighbors must come before the first Settle, or the
// inherited routes would seem to have lost their interfaces.
func New(cfg Config, now time.Time) *Composer {
	c := &Composer{
		self: cfg.Self, owners: cfg.Owners, neighbors: new(adjacency.Table),
		start: now.Add(-1), now: 1, random: rand.New(rand.NewPCG(cfg.Seed, 0)),
	}
	c.probeID = c.random.Uint64() | 1
	c.Configure(cfg.Settings)
	c.inherit(cfg.Inherited)
	return c
}

// inherit turns kernel entries back into states.
func (c *Composer) inherit(entries []route.Change) {
	if len(entries) == 0 {
		return
	}
	c.adoption = c.now.plus(c.settings.Grace)
	for _, e := range c.routes.Inherit(entries) {
		var s state
		if e.Entry.Kind != route.Local {
			s = state{step: Drop, inherited: uint8(e.Match.Dst.Bits() + 1), graceEnds: c.adoption}
		}
		if e.Entry.Kind == route.Forward {
			s.step, s.confirmed, s.proven = Grace, true, true
			s.via.Hop, s.standby.Hop = e.Entry.Via, e.Entry.Standby
		}
		c.routes.Set(e.Match.Box(), s.entry())
		c.revise(e.Match.Box(), s)
	}
}

// Configure changes the settings.
func (c *Composer) Configure(s Settings) {
	c.settings = s
	c.dirty.AddEverything()
}

// SetNeighbors takes the router's neighbours and the state of its links.
func (c *Composer) SetNeighbors(t *adjacency.Table) {
	old := c.neighbors
	c.neighbors = t
	for _, all := range headerspace.Everything() {
		before := old.Links(all.Family())
		if slices.ContainsFunc(t.Links(all.Family()), func(l adjacency.Link) bool { return !slices.Contains(before, l) }) {
			c.dirty.Add(all)
		}
	}
	// A loss, which is the urgent case, concerns only the sets that used the link.
	affected := func(l adjacency.Link) bool {
		_, link := t.Lookup(l.Hop)
		return l.IsValid() && link != adjacency.Live
	}
	c.touchWhere(func(s state) bool {
		return affected(s.via) || affected(s.standby) || s.graceEnds != 0 || s.probe != probe{}
	})
}

// touchWhere marks the packets whose state passes a test, which it asks once for
// each state.
func (c *Composer) touchWhere(test func(state) bool) {
	results := map[stored]bool{}
	for b, s := range c.states.All() {
		passes, ok := results[s]
		if !ok {
			passes = test(s.load())
			results[s] = passes
		}
		if passes {
			c.dirty.Add(b)
		}
	}
}

// SetAttached takes the router's connected subnets.
func (c *Composer) SetAttached(subnets []netip.Prefix) {
	if slices.Equal(subnets, c.subnets) {
		return
	}
	for _, b := range c.attached.Take(nil) {
		c.dirty.Add(b)
	}
	c.subnets = subnets
	for _, p := range subnets {
		c.attached.Add(headerspace.To(p))
		c.dirty.Add(headerspace.To(p))
	}
}

// Touch notes that a plane's path or proposal for some packets has changed.
func (c *Composer) Touch(b headerspace.Box) { c.dirty.Add(b) }

// Own notes that the owners of a prefix have changed.
func (c *Composer) Own(change owner.Change) {
	c.routes.Anchor(change.Prefix, compile.Owned, change.Owned)
	c.dirty.Add(headerspace.To(change.Prefix))
}

// ReceiveOffers takes a neighbour's update. An error means that its table has
// outgrown the limit.
func (c *Composer) ReceiveOffers(from ident.Router, entries []wire.Entry[wire.Offer]) error {
	return c.offers.Apply(from, entries, &c.dirty)
}

// ReceiveProbe takes a neighbour's part of a handshake.
func (c *Composer) ReceiveProbe(from ident.Router, m *wire.Probe) {
	c.probes = append(c.probes, received{from, m})
}

// Forget drops all that a neighbour has said.
func (c *Composer) Forget(from ident.Router) {
	c.offers.Forget(from, &c.dirty)
	c.probes = slices.DeleteFunc(c.probes, func(r received) bool { return r.from == from })
}

// Settle brings the assignments up to date with the inputs and the time. The
// planes' tables must have settled first.
func (c *Composer) Settle(now time.Time) Output {
	c.now = instant(now.Sub(c.start))
	if c.alarm.reached(c.now) {
		c.alarm = 0
		c.touchWhere(func(s state) bool {
			due := s.deadline().reached(c.now)
			if !due {
				c.alarm = sooner(c.alarm, s.deadline())
			}
			return due
		})
	}
	if c.adoption.reached(c.now) {
		c.adoption = 0
		c.routes.Release(compile.Inherited)
	}

	c.decideDirty()
	for _, r := range c.probes {
		c.relay(r.from, r.probe)
	}
	c.probes = nil
	c.decideDirty()

	out := c.out
	out.Routes, out.Moves = c.routes.Changes(), c.moves.List
	for _, b := range c.reoffered.Take(nil) {
		out.Offers = c.appendOffers(out.Offers, b)
	}
	c.out, c.moves = Output{}, headerspace.Classes[Move]{}
	return out
}

func (c *Composer) decideDirty() {
	var asks headerspace.Classes[ask]
	for _, b := range c.dirty.Take(nil) {
		for p := range b.Pieces() {
			was := c.states.At(p).load()
			s := was
			c.decide(p, &s)
			c.alarm = sooner(c.alarm, s.deadline())
			if s == was {
				continue
			}
			c.states.Set(*p, store(s))
			c.routes.Set(*p, s.entry())
			if s.offer != was.offer {
				c.reoffered.Add(*p)
			}
			if s.probe.id == c.probeID {
				asks.Add(ask{s.probe.path, c.followers(&s)}, *p)
			}
			if m := (Move{was.assignment().choice(), s.assignment().choice()}); m.From != m.To {
				c.moves.Add(m, *p)
			}
		}
	}
	c.sendAsks(asks.List)
}

func (a Assignment) choice() Choice { return Choice{a.Step, a.Plane, a.Via} }

// revise stores a state whose route and offer are as before, for a new decision.
func (c *Composer) revise(b headerspace.Box, s state) {
	c.states.Set(b, store(s))
	c.dirty.Add(b)
}

func (c *Composer) appendOffers(entries []wire.Entry[wire.Offer], within headerspace.Box) []wire.Entry[wire.Offer] {
	for b, s := range c.states.Within(within) {
		entries = append(entries, wire.Entry[wire.Offer]{Box: b, Value: s.load().offer})
	}
	return entries
}

// Offers returns the whole table of offers, for a neighbour that is new.
func (c *Composer) Offers() []wire.Entry[wire.Offer] {
	var entries []wire.Entry[wire.Offer]
	for _, all := range headerspace.Everything() {
		entries = c.appendOffers(entries, all)
	}
	return slices.DeleteFunc(entries, func(e wire.Entry[wire.Offer]) bool { return e.Value == wire.Offer{} })
}

// Deadline returns when Settle is next due, if it ever is without an input.
func (c *Composer) Deadline() (time.Time, bool) {
	next := sooner(c.alarm, c.adoption)
	return c.start.Add(time.Duration(next)), next != 0
}

// Table returns a snapshot of the assignments.
func (c *Composer) Table() Table { return Table{c.states.Snapshot()} }

// Counters returns the counters.
func (c *Composer) Counters() Counters { return c.counters }
