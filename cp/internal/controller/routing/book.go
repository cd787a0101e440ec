package routing

import (
	"fmt"
	"net/netip"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/owner"
	"github.com/magnalium/magnalium/internal/policy"
)

// The priorities. A prefix's has its length added, and a steered match's its tier.
const (
	priorityPrefix  = 0x1000
	prioritySteered = 0x2000
	priorityDenied  = 0x3000
)

// maxPolicyRules bounds the rules, and the pieces of header space, that a policy may need.
const maxPolicyRules = 200_000

var errTooLarge = fmt.Errorf("it needs more than %d flows on a switch", maxPolicyRules)

// A treatment is what some packets ask of the network. The zero treatment drops them.
type treatment struct {
	owners, avoid ident.Group
	// demand is nil unless the whole path matters. Then sources own the source address,
	// and reverse is the demand of the answers if those must retrace the path.
	demand, reverse *policy.Demand
	sources         ident.Group
}

// A book holds the rules that any switch may need. It does not change once it is made.
type book struct {
	chapters []chapter
	// treatmentOf gives each rule's place in chapters.
	treatmentOf map[rule]int
	// omitted is one of the policy's matches that cannot be a data flow, if any cannot.
	omitted headerspace.Match
}

type chapter struct {
	treatment
	rules []rule
}

// An author is a book in the making, and the policy.Roster for it.
type author struct {
	*book
	// controller is zero unless the channel is in band.
	controller netip.Addr
	index      map[treatment]int
	names      map[ident.Router]bool
	owners     headerspace.PrefixMap[ident.Group]
	limit      int
}

func (a *author) Knows(r ident.Router) bool            { return a.names[r] }
func (a *author) Self() (ident.Router, []netip.Prefix) { return "", nil }
func (a *author) Map() *owner.Map                      { return a.owners.Matches() }

func newBook(switches []*controller.Switch, requirements []policy.Requirement, address netip.Addr) (*book, error) {
	a := &author{book: &book{treatmentOf: map[rule]int{}}, controller: address, index: map[treatment]int{}, names: map[ident.Router]bool{}}
	for _, sw := range switches {
		a.names[sw.Name] = true
		for _, p := range sw.Prefixes {
			a.owners.Put(p, a.owners.Get(p).With(sw.Name))
		}
	}
	for p, owners := range a.owners.Prefixes() {
		a.add(headerspace.Match{Dst: p}, priorityPrefix+p.Bits(), treatment{owners: owners})
	}
	a.limit = len(a.treatmentOf) + maxPolicyRules

	table := policy.Compile(requirements, policy.SourcesOf(requirements, a, false))
	for _, m := range table.Denials {
		if a.add(m, priorityDenied, treatment{}); a.full() {
			return nil, errTooLarge
		}
	}
	steered, ok := a.steer(table)
	if !ok || !a.layer(steered) {
		return nil, errTooLarge
	}
	return a.book, nil
}

func (a *author) full() bool { return len(a.treatmentOf) > a.limit }

func (a *author) add(m headerspace.Match, priority int, t treatment) {
	if m.Src.IsSingleIP() && m.Src.Addr() == a.controller || m.Dst.IsSingleIP() && m.Dst.Addr() == a.controller && m.Tier() > 0 {
		a.omitted = m // A switch would take it for a control flow.
		return
	}
	i, known := a.index[t]
	if !known {
		i = len(a.chapters)
		a.index[t], a.chapters = i, append(a.chapters, chapter{treatment: t})
	}
	for _, r := range rulesOf(m, uint16(priority)) {
		if _, twice := a.treatmentOf[r]; !twice {
			a.treatmentOf[r], a.chapters[i].rules = i, append(a.chapters[i].rules, r)
		}
	}
}

// steer gives a treatment to each packet that has an owner and a requirement on its path.
func (a *author) steer(table *policy.Table) (*headerspace.Map[*treatment], bool) {
	steered, interned, pieces := new(headerspace.Map[*treatment]), map[treatment]*treatment{}, 0
	for _, all := range headerspace.Everything() {
		for p := range all.Pieces() {
			demand := table.Demand(p)
			if demand == nil {
				continue
			}
			if pieces++; pieces > maxPolicyRules {
				return nil, false
			}
			t := treatment{owners: a.Map().At(p).Value, avoid: table.Avoided(p)}
			if t.owners.IsEmpty() {
				continue
			}
			if demand.Claimed() {
				t.demand, t.sources = demand, a.Map().AtMirror(p).Value
				if demand.Retraced() {
					t.reverse = table.ReverseDemand(p)
				}
				if t.sources.IsEmpty() {
					t = treatment{}
				}
			}
			if interned[t] == nil {
				interned[t] = &t
			}
			steered.Set(*p, interned[t])
		}
	}
	return steered, true
}

// layer adds the rules for the steered packets, and reports whether there was room.
func (a *author) layer(steered *headerspace.Map[*treatment]) bool {
	add := func(b headerspace.Box, s headerspace.Selector, t treatment) {
		for dst := range b.Prefixes() {
			a.add(headerspace.Match{Dst: dst, Selector: s}, prioritySteered+s.Tier(), t)
		}
	}
	for _, all := range headerspace.Everything() {
		for b, layers := range steered.Layers(all) {
			for _, l := range layers {
				if l.Value != nil {
					add(b, l.Selector, *l.Value)
				} else if l.Tier() > 0 {
					// These packets are an exception to a lower layer, and go the usual way.
					for part, owners := range a.Map().Within(b) {
						add(part, l.Selector, treatment{owners: owners.Value})
					}
				}
				if a.full() {
					return false
				}
			}
		}
	}
	return true
}
