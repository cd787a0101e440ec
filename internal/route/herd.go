package route

import "net/netip"

// MaxHerds is how many herds the kernel holds.
const MaxHerds = 16

// A Herd is many prefixes whose entries one write can override, by turning them all to
// a spare hop. Herds are numbered from 1.
type Herd uint8

// A Member is a prefix of a herd. No longer entry lies within it.
type Member struct {
	Herd  Herd
	Dst   netip.Prefix
	Spare Hop
}

// Herding is what befalls the herds, in this order. A herd that has been turned stays
// so until its last member leaves.
type Herding struct {
	Leave, Join []Member
	Turn        []Herd
}

// IsEmpty reports whether nothing does.
func (h Herding) IsEmpty() bool { return len(h.Leave)+len(h.Join)+len(h.Turn) == 0 }
