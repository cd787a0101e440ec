package flood

import (
	"path"
	"slices"
	"time"

	"github.com/magnalium/magnalium/internal/ident"
)

// Radio holds the settings for links that fade, move or share a channel. The zero
// value turns everything off, and [DefaultRadio] turns it on.
type Radio struct {
	// Threshold is the quality, from 0 to 1, below which a link is weak. At 0 we
	// find no link weak, though a neighbour may.
	Threshold float64
	// Predict makes a link weak as soon as its trend leads below Threshold.
	Predict bool
	// Mobility lets the router find that it is moving.
	Mobility bool
	// Jitter delays frames at random on a shared medium.
	Jitter bool
	// Broadcast lets one frame serve all neighbours on a shared medium.
	Broadcast bool
	// Media describes interfaces. The first that matches applies.
	Media []Medium
}

// DefaultRadio returns the settings that an agent has unless it is told otherwise.
func DefaultRadio() Radio {
	return Radio{Threshold: 0.3, Predict: true, Mobility: true, Jitter: true, Broadcast: true}
}

// A Medium describes what some interfaces are attached to.
type Medium struct {
	// Interfaces is a pattern for their names, as for [path.Match].
	Interfaces string
	Sharing    Sharing
	// Budget is the bytes a second that each may send, or 0 for no limit.
	Budget int
	// MaxJitter is the longest delay, up to a quarter of the hello interval. Zero
	// means a tenth of that interval, or 25 ms if that is less.
	MaxJitter time.Duration
}

// Sharing says whether the frames of several routers meet on a medium.
type Sharing uint8

// The kinds of sharing.
const (
	// Detected means shared if the interface is wireless or has several neighbours.
	Detected Sharing = iota
	Shared
	PointToPoint
)

// SetRadio changes the settings. Sessions carry on.
func (n *Node) SetRadio(now time.Time, r Radio) {
	r.Media = slices.Clone(r.Media)
	n.radio = r
	for _, p := range n.ports {
		p.medium = r.medium(p.name)
		for _, a := range p.live {
			n.assess(now, a)
		}
	}
	n.unsettled = true
	n.settle(now)
}

// SetWireless says which interfaces are radios, and so shared even with one neighbour.
func (n *Node) SetWireless(links []ident.IfIndex) {
	n.wireless = slices.Clone(links)
	for _, p := range n.ports {
		n.survey(p)
	}
}

func (r *Radio) medium(name string) Medium {
	for _, m := range r.Media {
		if ok, _ := path.Match(m.Interfaces, name); ok {
			return m
		}
	}
	return Medium{}
}
