// Package sim runs routers on a simulated network, in simulated time. One seed
// always gives the same run.
package sim

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/magnalium/magnalium/olsr/internal/router"
)

// latency is the least time that a packet takes.
const latency = 100 * time.Microsecond

// A Network is routers and the media between them.
type Network struct {
	Now   time.Time
	Nodes []*Node
	Media []*Medium
	// Tap, if set, sees every packet that is sent.
	Tap func(from *End, p router.Packet)

	random *rand.Rand
	// events is sorted with the next last.
	events []event
}

type event struct {
	at time.Time
	do func()
}

// New returns an empty network.
func New(seed uint64) *Network {
	return &Network{Now: time.Unix(1_800_000_000, 0), random: rand.New(rand.NewPCG(seed, 1))}
}

// schedule runs do at a time, after whatever else is to run then.
func (n *Network) schedule(at time.Time, do func()) {
	i, _ := slices.BinarySearchFunc(n.events, at, func(e event, t time.Time) int { return t.Compare(e.at) })
	n.events = slices.Insert(n.events, i, event{at, do})
}

// Run lets time pass.
func (n *Network) Run(d time.Duration) {
	end := n.Now.Add(d)
	for len(n.events) > 0 && !n.events[len(n.events)-1].at.After(end) {
		e := n.events[len(n.events)-1]
		n.events, n.Now = n.events[:len(n.events)-1], e.at
		e.do()
	}
	n.Now = end
}

// Until runs in steps until check returns nil or limit has passed. It returns how
// long that took, and the last result of check.
func (n *Network) Until(limit, step time.Duration, check func() error) (time.Duration, error) {
	for start := n.Now; ; n.Run(step) {
		if err := check(); err == nil || n.Now.Sub(start) >= limit {
			return n.Now.Sub(start), err
		}
	}
}
