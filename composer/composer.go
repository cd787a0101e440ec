package composer

import (
	"iter"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/magnalium/magnalium/composer/internal/compile"
	"github.com/magnalium/magnalium/internal/adjacency"
	"github.com/magnalium/magnalium/internal/beat"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/owner"
	"github.com/magnalium/magnalium/internal/paths"
	"github.com/magnalium/magnalium/internal/policy"
	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/wire"
	"github.com/magnalium/magnalium/verify"
)

const movesNamed = 3

// Config is what a Composer starts from.
type Config struct {
	Self ident.Router
	// Owners is the router's live map of owners.
	Owners *owner.Map
	// Inherited is what an earlier run left in the kernel, under the policy with
	// the given stamp. It stays for the grace time, or until a verified path
	// replaces it, unless it could break the present policy.
	Inherited       []route.Change
	InheritedPolicy policy.Digest
	// Beats are the router's, which begins each round before Settle.
	Beats *beat.Beats
	// Seed must differ for each start.
	Seed uint64
}

// Settings is what a reload can change, the policy aside.
type Settings struct {
	// Planes is in order of preference.
	Planes []Plane
	Repair bool
	Grace  time.Duration
	// Herd is the fewest prefixes that are worth turning as one, or zero for never.
	Herd int
	// Runs reports whether there may be neighbours on an interface.
	Runs func(name string) bool
}

// A Plane is a control plane and its live LEC table.
type Plane struct {
	Name  ident.Plane
	Table *verify.Table
}

// Output is what one Settle asks for, in the order in which it must be done: a
// neighbour that hears of a path counts on the kernel having it.
type Output struct {
	// Policy is set if it has changed. Its new denials come before Routes, and the
	// old ones go after.
	Policy  *policy.Table
	Routes  []route.Change
	Herding route.Herding
	// Offers is the update for every neighbour. The caller must take all of it before
	// the next input.
	Offers iter.Seq2[headerspace.Box, wire.Offer]
	Send   []wire.Addressed
	// Moves is for the record, and names only the first packets of each.
	Moves []headerspace.Class[Move]
}

// Counters count from the start.
type Counters struct {
	Probes, Refusals uint64
	// Interruptions counts the times that packets were held back to replace a claim.
	Interruptions uint64
	// Turns counts the herds that have been turned.
	Turns uint64
}

// A Composer holds one router's assignments. Its inputs only note what they
// affect, and Settle does the work.
type Composer struct {
	self       ident.Router
	owners     *owner.Map
	ownSources headerspace.Map[ident.Group] // the owners, where we are one of them
	settings   Settings
	policy     *policy.Table
	enforced   *policy.Table // the last that went to the kernel
	neighbors  *adjacency.Table
	subnets    []netip.Prefix
	attached   headerspace.Set
	offers     wire.Heard[wire.Offer]
	// greeted have sent their tables, and lost have ended a session since the last Settle.
	greeted, lost ident.Group
	inbox         []received[wire.Message]
	turns         []received[*wire.Turn]
	// relinked is set if the neighbours or the links have changed since the last Settle,
	// and severed if that has cost some link.
	relinked, severed bool
	// wary is set for good by the first weak link or path. Until the next Settle, regraded
	// says that a link's weakness has changed, and bereft that a link is lost.
	wary, regraded, bereft bool

	// Each table is worked out from the one before, for the packets in its set.
	states    sharedMap[state]
	undecided headerspace.Set
	// unhurried joins undecided on the beat.
	unhurried   headerspace.Set
	detours     detours
	herds       herds
	bindings    sharedMap[binding]
	retrace     headerspace.Map[claim] // the reverse of each symmetric claim that ends here
	assignments sharedMap[Assignment]
	unassigned  headerspace.Set
	// doomed joins unassigned on the beat.
	doomed headerspace.Set
	routes compile.Compiler

	inheritance
	beats  *beat.Beats
	start  time.Time
	now    instant
	alarm  instant // nothing in the tables has an earlier deadline
	paused instant // until when a turn of the herds holds the rest back
	random *rand.Rand
	jitter float64
	nextID uint64 // for probes and claims; odd, so never zero

	counters  Counters
	unsaid    announcements
	claimsOut headerspace.Classes[wire.Terms]
	moves     headerspace.Classes[Move]
	out       Output
}

type received[M wire.Message] struct {
	from    ident.Router
	message M
}

// New returns a composer. Configure, SetPolicy and SetNeighbors must come before
// the first Settle, which judges the inherited routes by them.
func New(cfg Config, now time.Time) *Composer {
	c := &Composer{
		self: cfg.Self, owners: cfg.Owners, beats: cfg.Beats, neighbors: new(adjacency.Table), policy: new(policy.Table),
		inheritance: inheritance{entries: cfg.Inherited, restarted: len(cfg.Inherited) > 0, digest: cfg.InheritedPolicy, trusted: true},
		start:       now.Add(-1), random: rand.New(rand.NewPCG(cfg.Seed, 0)),
	}
	c.nextID = c.random.Uint64() | 1
	return c
}

// Configure changes the settings.
func (c *Composer) Configure(s Settings) {
	c.settings = s
	c.detours.stale.AddEverything()
	c.undecided.AddEverything()
}

// SetPolicy changes the policy, or what it stands for.
func (c *Composer) SetPolicy(t *policy.Table) {
	for _, p := range c.policy.Steered {
		c.routes.Anchor(p, compile.Steered, false)
	}
	for _, p := range t.Steered {
		c.routes.Anchor(p, compile.Steered, true)
	}
	// A route whose path can no longer be seen may cross a router that is now avoided.
	var unseen headerspace.Set
	c.states.where(&unseen, func(s state) bool {
		return s.via.IsValid() && s.inherited == 0 && s.offer.Path.Fate() != paths.Delivered
	})
	for b := range unseen.All() {
		for p := range b.Pieces() {
			if s, before := c.states.at(p), c.policy.Avoided(p); before.Union(t.Avoided(p)) != before {
				s.confirmed = false
				c.revise(*p, s)
			}
		}
	}
	c.policy, c.trusted = t, c.trusted && t.Stamp == c.digest
	c.undecided.AddEverything()
	c.unassigned.AddEverything()
	c.detours.stale.AddEverything()
}

// SetNeighbors takes the router's neighbours and the state of its links.
func (c *Composer) SetNeighbors(t *adjacency.Table) {
	old := c.neighbors
	c.neighbors = t
	c.regrade(old, t)
	for _, all := range headerspace.Everything() {
		before := old.Links(all.Family())
		if slices.ContainsFunc(t.Links(all.Family()), func(l adjacency.Link) bool { return !slices.Contains(before, l) }) {
			c.undecided.Add(all)
		}
		c.severed = c.severed || slices.ContainsFunc(before, func(l adjacency.Link) bool { return c.way(l) != adjacency.Live })
	}
	for index, ifc := range old.Interfaces() {
		c.severed = c.severed || ifc.Up && !t.Interfaces()[index].Up
	}
	c.relinked = true
	c.bindings.where(&c.unassigned, func(binding) bool { return true })
}

// noteLoss has the sets that a lost link or neighbour has left without a route decided
// at once. Those that the kernel has moved to their standby wait for the beat with the
// rest, so that they hold up no others.
func (c *Composer) noteLoss() {
	if c.severed {
		c.states.where(&c.undecided, func(s state) bool {
			via := c.way(s.via)
			return s.via.IsValid() && via != adjacency.Live && (via != adjacency.Down || !s.standby.IsValid() || c.way(s.standby) != adjacency.Live)
		})
	}
	if c.severed || !c.lost.IsEmpty() {
		c.unhurried.AddEverything()
		c.detours.stale.AddEverything()
	}
	c.relinked, c.severed = false, false
}

// way returns the state of a link. A neighbour that has begun a new session knows nothing
// of the old one, and so counts as having been silent.
func (c *Composer) way(l adjacency.Link) adjacency.State {
	_, link := c.neighbors.Lookup(l.Hop)
	if link == adjacency.Live && c.lost.Has(l.Neighbor) {
		return adjacency.Silent
	}
	return link
}

// SetAttached takes the router's connected subnets.
func (c *Composer) SetAttached(subnets []netip.Prefix) {
	if slices.Equal(subnets, c.subnets) {
		return
	}
	for b := range c.attached.Take() {
		c.unassigned.Add(b)
	}
	c.subnets = subnets
	for _, p := range subnets {
		c.attached.Add(headerspace.To(p))
		c.unassigned.Add(headerspace.To(p))
	}
}

// Touch notes that a plane's path or proposal for some packets has changed.
func (c *Composer) Touch(b headerspace.Box) { c.undecided.Add(b) }

// TouchHeard notes that a neighbour's path in some plane has changed, which
// matters only to an ingress.
func (c *Composer) TouchHeard(b headerspace.Box) {
	if !c.policy.Claims {
		return
	}
	for p := range b.Pieces() {
		if c.mayLead(p) {
			c.unassigned.Add(*p)
		}
	}
}

// Own notes that the owners of a prefix have changed.
func (c *Composer) Own(change owner.Change) {
	to := headerspace.To(change.Prefix)
	c.routes.Anchor(change.Prefix, compile.Owned, change.Owned)
	c.undecided.Add(to)
	c.detours.stale.Add(to)
	c.unassigned.Add(to)
	for b, owners := range c.owners.Within(to) {
		if !owners.Value.Has(c.self) {
			owners = owner.Owners{}
		}
		if c.ownSources.Set(b, owners.Value) && c.policy.Claims {
			c.unassigned.AddEverything()
		}
	}
}

// Receive takes a neighbour's offers, detours, turn, probe or claim. An error means that its
// table has outgrown the limit.
func (c *Composer) Receive(from ident.Router, m wire.Message) error {
	switch m := m.(type) {
	case *wire.Offers:
		c.greeted = c.greeted.With(from)
		c.beware(m.Entries)
		for _, e := range m.Entries {
			c.detours.stale.Add(e.Box)
		}
		return c.offers.Apply(from, m.Entries, &c.undecided)
	case *wire.Detours:
		return c.detours.heard.Apply(from, m.Entries, &c.detours.stale)
	case *wire.Turn:
		c.turns = append(c.turns, received[*wire.Turn]{from, m})
		return nil
	}
	c.inbox = append(c.inbox, received[wire.Message]{from, m})
	return nil
}

// Forget drops all that a neighbour has said. SetNeighbors must follow.
func (c *Composer) Forget(from ident.Router) {
	c.offers.Forget(from)
	c.forgetDetours(from)
	c.inbox = slices.DeleteFunc(c.inbox, func(r received[wire.Message]) bool { return r.from == from })
	c.turns = slices.DeleteFunc(c.turns, func(r received[*wire.Turn]) bool { return r.from == from })
	c.greeted, c.lost = c.greeted.Without(from), c.lost.With(from)
}

// Settle brings the assignments up to date with the inputs and the time. The
// planes' tables must have settled first.
func (c *Composer) Settle(now time.Time) Output {
	c.now, c.jitter = instant(now.Sub(c.start)), 1+c.random.Float64()
	c.moves = headerspace.Classes[Move]{Keep: movesNamed}
	if c.turnHerds() {
		// A beat that fell in this round has to come again.
		c.beats.Quick.Await()
		c.beats.Slow.Await()
		out := c.out
		out.Offers, c.out = c.offersFor(new(headerspace.Set).All()), Output{}
		return out
	}
	if c.relinked {
		c.noteLoss()
	}
	c.inherit()
	c.Newcomer(now)
	if c.alarm.reached(c.now) {
		c.alarm = 0
		c.states.where(&c.undecided, func(s state) bool { return c.due(s.deadline()) })
		c.bindings.where(&c.unassigned, func(b binding) bool { return c.due(b.deadline()) })
	}
	c.settleGrades()
	if !c.isCalm() {
		c.catchUp()
	}

	c.decideDirty()
	c.assignDirty()
	c.lost = ident.Group{}
	for _, r := range c.inbox {
		switch m := r.message.(type) {
		case *wire.Probe:
			c.relay(r.from, m)
		case *wire.Claim:
			c.serve(r.from, m)
		}
	}
	c.inbox = nil
	c.decideDirty()
	c.assignDirty()

	c.cull()
	c.surveyDetours()
	if !c.unhurried.IsEmpty() {
		c.beats.Quick.Await()
	}

	out := c.out
	out.Send = append(c.earlyOffers(), out.Send...)
	out.Routes, out.Moves = c.routes.Changes(), c.moves.List
	if c.enforced != c.policy && !c.awaitsDenials() {
		out.Policy, c.enforced = c.policy, c.policy
	}
	out.Offers, c.out = c.offersFor(c.unsaid.pressing.Take()), Output{}
	return out
}

// catchUp takes up what has waited for the beat.
func (c *Composer) catchUp() {
	for b := range c.unhurried.Take() {
		c.undecided.Add(b)
	}
	for b := range c.doomed.Take() {
		c.unassigned.Add(b)
	}
	c.unsaid.stopWaiting()
}

// due reports whether a deadline has come, and otherwise sets the alarm for it.
func (c *Composer) due(deadline instant) bool {
	if !deadline.reached(c.now) {
		c.alarm = sooner(c.alarm, deadline)
	}
	return deadline.reached(c.now)
}

// Deadline returns when Settle is next due, if it ever is without an input.
func (c *Composer) Deadline() (time.Time, bool) {
	if c.paused != 0 {
		return c.start.Add(time.Duration(c.paused)), true
	}
	next := sooner(sooner(c.alarm, c.ends), c.detours.due)
	if !c.acquainted {
		next = sooner(next, instant(1).plus(c.settings.Grace))
	}
	return c.start.Add(time.Duration(next)), next != 0
}

// Table returns a snapshot of the assignments.
func (c *Composer) Table() Table {
	return Table{&sharedMap[Assignment]{m: *c.assignments.m.Snapshot()}}
}

// Herded counts the prefixes whose spare routes the kernel holds.
func (c *Composer) Herded() (prefixes int) {
	for _, h := range c.herds.numbered {
		if h != nil {
			prefixes += len(h.members)
		}
	}
	return prefixes
}

// Counters returns the counters.
func (c *Composer) Counters() Counters { return c.counters }
