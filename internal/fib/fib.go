// Package fib describes what a control plane proposes: its forwarding rules.
package fib

import (
	"net/netip"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
)

// MaxRules is the most rules that one plane may hold on one router.
const MaxRules = 1_000_000

// MaxNextHops is the most next hops that one rule may have.
const MaxNextHops = 64

// A Key identifies a rule. Among the rules that match a packet the highest
// priority wins, then the longest destination, then the longest source, then
// the highest tier.
type Key struct {
	headerspace.Match
	Priority uint16
}

// A Rule says what a plane does with the packets that its key matches.
type Rule struct {
	Key
	Action
}

// A Kind is what an action does with a packet.
type Kind uint8

// The kinds of action.
const (
	// Drop discards the packet.
	Drop Kind = iota
	// Forward sends the packet to one of the next hops.
	Forward
	// Deliver hands the packet to the router itself or to an attached host.
	Deliver
	// Unmodelled stands for anything else. It hides the rules below it and is
	// never counted as verified.
	Unmodelled
)

// An Action is a rule's effect.
type Action struct {
	Kind Kind
	// NextHops holds the equal-cost choices of a Forward action.
	NextHops []NextHop
	// Why names the feature that makes an action Unmodelled, in a few words.
	Why string
}

// A NextHop picks out a neighbour, by whichever fields the plane knows. Every
// field that is set must agree. An interface alone picks its only neighbour.
type NextHop struct {
	Neighbor ident.Router
	IfIndex  ident.IfIndex
	IfName   string
	// Gateway has no zone, and may be of the other family than the rule.
	Gateway netip.Addr
}

// An Update is one atomic change to a plane's rules. Delete applies before Set,
// and a rule in Set replaces the rule with the same key.
type Update struct {
	// Replace discards every rule that Set does not hold.
	Replace bool
	Delete  []Key
	Set     []Rule
}
