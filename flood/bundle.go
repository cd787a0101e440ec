package flood

import (
	"bytes"
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood/internal/stream"
	"github.com/magnalium/magnalium/flood/internal/wire"
)

// briefNews is the most urgent bytes that are taken for news of a failure, and not
// for the whole tables that a new neighbour is sent.
const briefNews = 2048

// A bundle is a frame in the making that serves several sessions. Each keeps its
// own stream and acknowledgements, and only equal bytes are shared. So the work
// is to cut the streams at the same places.
type bundle struct {
	node  *Node
	frame wire.Frame
	size  int
	// members holds the duty of each part.
	members []duty
}

func (n *Node) bundleDue(p *port) bool {
	return slices.ContainsFunc(p.duties, n.owes) || len(nextGroup(p.duties)) > 0
}

// sendBundle sends one frame, with the acknowledgements first.
func (n *Node) sendBundle(now time.Time, p *port) {
	b := bundle{node: n, frame: wire.Frame{Dst: wire.Broadcast, Type: wire.Bundle, Name: n.name}, size: p.mtu}
	for _, d := range p.duties {
		b.size = min(b.size, d.frameSize())
	}
	room := b.room()
	for _, d := range p.duties {
		if cost := b.admission(d); n.owes(d) && cost <= room {
			b.part(d)
			room -= cost
		}
	}
	for b.add(now, nextGroup(p.duties), p.duties) {
	}
	if len(b.members) == 1 {
		// A radio repeats a frame for one station by itself, and sends it faster.
		b.frame.Dst = b.members[0].link.mac
	} else {
		n.counters.Broadcasts++
	}
	n.emit(now, p, &b.frame)
}

func (b *bundle) room() int { return b.size - b.node.codec.Size(&b.frame) }

// admission returns the bytes that it takes to give d a part.
func (b *bundle) admission(d duty) int {
	if slices.Contains(b.members, d) {
		return 0
	}
	head := b.node.head(d)
	return head.Size()
}

func (b *bundle) part(d duty) *wire.Part {
	i := slices.Index(b.members, d)
	if i < 0 {
		i, b.members, b.frame.Parts = len(b.members), append(b.members, d), append(b.frame.Parts, b.node.open(d))
	}
	return &b.frame.Parts[i]
}

// add gives each of a group the same next segment, and reports whether there was
// room. Of a group whose parts would take over half a frame, the rest must wait.
func (b *bundle) add(now time.Time, group, all []duty) bool {
	overhead := wire.TextOverhead
	for i, d := range group {
		cost := b.admission(d) + d.sender.ReferenceSize(now)
		if i > 0 && overhead+cost > b.size/2 {
			group = group[:i]
			break
		}
		overhead += cost
	}
	room := b.room() - overhead
	if len(group) == 0 || room < minSegment && len(b.members) > 0 {
		return false
	}
	if group[0].state() == stream.Fresh {
		room = common(group, all, room)
	}
	for i, d := range group {
		if seg, ok := b.node.segment(now, d, room); ok {
			part := b.part(d)
			part.Segments = append(part.Segments, seg)
			if i > 0 {
				b.node.counters.SavedBytes += uint64(len(seg.Bytes))
			}
		}
	}
	return true
}

// common returns how many new bytes, up to limit, a group should send together.
func common(group, all []duty, limit int) int {
	var senders []*stream.Sender
	var others []stream.Place
	for _, d := range all {
		if slices.Contains(group, d) {
			senders = append(senders, d.sender)
		} else if s := d.state(); s == stream.Fresh || s == stream.Waiting {
			others = append(others, d.sender.Place())
		}
	}
	return stream.Common(senders, others, limit)
}

// nextGroup returns the sessions that should send next, all with the same bytes.
// Brief urgent news goes first, then repeats, which may be of such news, then long
// urgent messages. Among equals those that are furthest behind go first, which lets
// them catch up with the others.
func nextGroup(duties []duty) []duty {
	var lead duty
	for _, d := range duties {
		if d.state() >= stream.Fresh && (lead.session == nil || d.precedes(lead)) && !d.heldBack(duties) {
			lead = d
		}
	}
	if lead.session == nil {
		return nil
	}
	group, state := []duty{lead}, lead.state()
	for _, d := range duties {
		if d == lead || d.state() != state {
			continue
		}
		if state == stream.Fresh && d.sender.Place() == lead.sender.Place() || state == stream.Repeat && bytes.Equal(d.sender.Lost(), lead.sender.Lost()) {
			group = append(group, d)
		}
	}
	return group
}

func (d duty) precedes(e duty) bool {
	switch {
	case d.brief() != e.brief():
		return d.brief()
	case d.state() != e.state():
		return d.state() == stream.Repeat
	case d.urgent() != e.urgent():
		return d.urgent()
	}
	return d.state() == stream.Fresh && d.sender.Place().Compare(e.sender.Place()) < 0
}

func (d duty) brief() bool { return d.urgent() && d.sender.UrgentBytes() <= briefNews }

// heldBack reports whether d's new bytes should wait for a neighbour that needs
// them too, and whose window is about to open.
func (d duty) heldBack(duties []duty) bool {
	return d.state() == stream.Fresh && !d.urgent() && slices.ContainsFunc(duties, func(e duty) bool {
		return e.link == e.via && e.sender.Awaits(d.sender.Place())
	})
}
