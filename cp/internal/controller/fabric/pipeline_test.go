package fabric

import (
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// A bridge is a slow and plain model of an OpenFlow switch. Its meters limit nothing.
type bridge struct {
	net    *network
	id     openflow.DatapathID
	ports  []*socket
	flows  map[controller.FlowKey]*entry
	meters map[openflow.MeterID]bool
	// conn is zero while it has no connection. inbox holds what it has yet to act on.
	conn  controller.ConnID
	inbox [][]byte
	dead  bool
}

type entry struct {
	openflow.FlowMod
	added, used time.Time
}

// A socket is a port. It leads to another socket or to stations.
type socket struct {
	bridge *bridge
	openflow.Port
	peer   *socket
	silent bool
	mtu    int
	// labelled counts the labelled frames that it has sent.
	labelled int
}

func (b *bridge) reply(xid openflow.XID, m openflow.Message) {
	if b.conn == 0 {
		return
	}
	raw, err := openflow.Append(nil, xid, m)
	if err != nil {
		b.net.t.Fatal(err)
	}
	b.net.c.Receive(b.net.now, b.conn, raw)
}

// act takes the first message of the inbox.
func (b *bridge) act() {
	raw := b.inbox[0]
	b.inbox = b.inbox[1:]
	xid, m, err := openflow.Decode(raw)
	if err != nil {
		b.net.t.Fatal(err)
	}
	switch m := m.(type) {
	case openflow.Hello:
		b.reply(xid, m)
	case openflow.EchoRequest:
		b.reply(xid, openflow.EchoReply(m))
	case openflow.BarrierRequest:
		b.reply(xid, openflow.BarrierReply{})
	case openflow.FeaturesRequest:
		b.reply(xid, openflow.FeaturesReply{DatapathID: b.id})
	case openflow.PortDescRequest:
		var reply openflow.PortDescReply
		for _, s := range b.ports {
			reply.Ports = append(reply.Ports, s.Port)
		}
		b.reply(xid, reply)
	case openflow.FlowStatsRequest:
		for _, key := range b.keys() {
			f := b.flows[key]
			b.reply(xid, openflow.FlowStatsReply{More: true, Flows: []openflow.FlowStats{{
				Table: f.Table, Priority: f.Priority, Cookie: f.Cookie, Match: f.Match, Instructions: f.Instructions,
				IdleTimeout: f.IdleTimeout, HardTimeout: f.HardTimeout, Flags: f.Flags,
			}}})
		}
		b.reply(xid, openflow.FlowStatsReply{})
	case openflow.FlowMod:
		b.net.flowMods++
		if delete(b.flows, controller.KeyOf(m)); m.Command == openflow.FlowAdd {
			m.Match = m.Match.Canonical()
			b.flows[controller.KeyOf(m)] = &entry{m, b.net.now, b.net.now}
		}
	case openflow.MeterMod:
		switch {
		case !b.net.meters:
			b.reply(xid, openflow.Refusal(openflow.MeterOutOfMeters, raw))
		case m.Command == openflow.Add && b.meters[m.Meter]:
			b.reply(xid, openflow.Refusal(openflow.MeterExists, raw))
		default:
			b.meters[m.Meter] = m.Command != openflow.Delete
		}
	case openflow.PacketOut:
		b.run(m.Actions, m.Data, m.InPort, &entry{})
	default:
		b.reply(xid, openflow.Refusal(openflow.BadLength, raw))
	}
}

func (b *bridge) keys() []controller.FlowKey {
	return slices.SortedFunc(maps.Keys(b.flows), controller.FlowKey.Compare)
}

func (b *bridge) expire() {
	over := func(since time.Time, limit openflow.Seconds) bool {
		return limit != 0 && b.net.now.Sub(since) >= limit.Duration()
	}
	for _, key := range b.keys() {
		if f := b.flows[key]; over(f.added, f.HardTimeout) || over(f.used, f.IdleTimeout) {
			if delete(b.flows, key); f.Flags&openflow.SendFlowRemoved != 0 {
				b.reply(0, openflow.FlowRemoved{Cookie: f.Cookie, Table: f.Table, Priority: f.Priority, Match: f.Match})
			}
		}
	}
}

func etherType(frame []byte) openflow.EtherType {
	return openflow.EtherType(binary.BigEndian.Uint16(frame[12:]))
}

func header(frame []byte, in openflow.PortNo) openflow.Match {
	m := openflow.Match{
		openflow.InPort(in), openflow.Address(openflow.FieldEthDst, openflow.MAC(frame)),
		openflow.Address(openflow.FieldEthSrc, openflow.MAC(frame[6:])), openflow.EthType(etherType(frame)),
	}
	if etherType(frame) == openflow.EtherMPLS && len(frame) >= 18 {
		word := binary.BigEndian.Uint32(frame[14:])
		m = append(m, label(word>>12).field(), classField(int(word>>9&7)))
	}
	return m
}

// receive passes a frame through the tables.
func (b *bridge) receive(frame []byte, in openflow.PortNo) {
	for table, more := tablePort, !b.dead; more; {
		var best *entry
		h := header(frame, in)
		for _, f := range b.flows {
			if f.Table != table || best != nil && f.Priority < best.Priority || !f.Match.Covers(h) {
				continue
			}
			best = f
		}
		if more = false; best == nil {
			return
		}
		best.used = b.net.now
		for _, i := range best.Instructions {
			switch i := i.(type) {
			case openflow.Meter:
				if !b.meters[i.Meter] {
					b.net.t.Fatalf("switch %d has no meter %d", b.id, i.Meter)
				}
			case openflow.ApplyActions:
				frame = b.run(i.Actions, frame, in, best)
			case openflow.GotoTable:
				table, more = i.Table, frame != nil
			}
		}
	}
}

// run applies actions, and returns the frame unless its TTL has run out.
func (b *bridge) run(actions []openflow.Action, frame []byte, in openflow.PortNo, f *entry) []byte {
	for _, action := range actions {
		frame = slices.Clone(frame)
		switch a := action.(type) {
		case openflow.PushMPLS:
			frame = slices.Concat(frame[:12], []byte{0x88, 0x47, 0, 0, 1, 0}, frame[14:])
		case openflow.PopMPLS:
			frame = slices.Concat(frame[:12], binary.BigEndian.AppendUint16(nil, uint16(a.EtherType)), frame[18:])
		case openflow.SetField:
			shift := map[openflow.FieldID]int{openflow.FieldMPLSLabel: 12, openflow.FieldMPLSClass: 9}[a.Field.ID]
			binary.BigEndian.PutUint32(frame[14:], binary.BigEndian.Uint32(frame[14:])|uint32(a.Field.Number())<<shift)
		case openflow.SetMPLSTTL:
			frame[17] = a.TTL
		case openflow.DecMPLSTTL:
			if frame[17]--; frame[17] == 0 {
				return nil
			}
		case openflow.Output:
			if a.Port == openflow.PortController {
				b.net.packetIns[f.Table]++
				b.reply(0, openflow.PacketIn{Table: f.Table, Cookie: f.Cookie, Match: openflow.Match{openflow.InPort(in)}, Data: frame})
			} else if a.Port != in {
				b.net.transmit(b.ports[a.Port-1], frame)
			}
		}
	}
	return frame
}
