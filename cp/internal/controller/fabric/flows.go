package fabric

import (
	"bytes"
	"maps"
	"slices"

	"github.com/magnalium/magnalium/cp/internal/controller"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// The tables, in the order in which a frame may pass them. What matches nothing is dropped.
const (
	// tablePort sorts frames by the role of their port, below the control channel's flows.
	tablePort openflow.TableID = iota
	// tableSource admits the frames of known hosts.
	tableSource
	// tableDestination pushes a label.
	tableDestination
	// tableAsk sends a host's frame to the controller.
	tableAsk
	// tableLabel switches by the label.
	tableLabel
	// tablePop takes the label off.
	tablePop
	// tableDeliver sends a frame to this switch's hosts.
	tableDeliver
)

// A label names an egress switch, or with labels added, the tree of that origin.
type label uint32

const (
	// labelMeasure is on the frames that test a link's MTU.
	labelMeasure label = 999
	firstLabel   label = 1000
	labels             = 500_000

	// labelLength is what a label adds to a frame.
	labelLength = 4
	// ttl ends a frame that goes round while switches change their paths one by one. It
	// allows paths of ttl-1 links.
	ttl = 128
)

func (l label) tree() label { return l + labels }

// carried has what goes under a label. The label takes the place of the EtherType, so its
// traffic class, which is the index here, tells the egress which one to put back.
var carried = [...]openflow.EtherType{openflow.EtherIPv4, openflow.EtherIPv6, openflow.EtherARP}

var (
	isMPLS  = openflow.EthType(openflow.EtherMPLS)
	toGroup = openflow.Field{ID: openflow.FieldEthDst, Value: []byte{1, 0, 0, 0, 0, 0}, Mask: []byte{1, 0, 0, 0, 0, 0}}
)

func (l label) field() openflow.Field { return openflow.Number(openflow.FieldMPLSLabel, uint64(l)) }

func classField(class int) openflow.Field {
	return openflow.Number(openflow.FieldMPLSClass, uint64(class))
}

func (l label) push(class int) []openflow.Action {
	return []openflow.Action{
		openflow.PushMPLS{EtherType: openflow.EtherMPLS}, openflow.SetField{Field: l.field()},
		openflow.SetField{Field: classField(class)}, openflow.SetMPLSTTL{TTL: ttl},
	}
}

// flow returns a flow that drops what it matches.
func flow(table openflow.TableID, priority uint16, match ...openflow.Field) openflow.FlowMod {
	f := openflow.NewFlowMod(openflow.FlowAdd, priority, match)
	f.Table = table
	return f
}

// apply adds actions to a flow.
func apply(f openflow.FlowMod, actions ...openflow.Action) openflow.FlowMod {
	if len(actions) > 0 {
		f.Instructions = append(f.Instructions, openflow.ApplyActions{Actions: actions})
	}
	return f
}

// then has a flow go on to a table.
func then(f openflow.FlowMod, table openflow.TableID) openflow.FlowMod {
	f.Instructions = append(f.Instructions, openflow.GotoTable{Table: table})
	return f
}

// structure returns the flows of a switch that depend on no host. Those that let frames
// in come last.
func (a *App) structure(n *node) []openflow.FlowMod {
	flows := []openflow.FlowMod{
		apply(flow(tableDeliver, 1, toGroup), n.outputs(nil)...),
		then(flow(tableLabel, 1, isMPLS, n.label.field()), tablePop),
		apply(flow(tableLabel, 1, isMPLS, labelMeasure.field()), controller.ToController),
		then(flow(tableDestination, 0), tableAsk),
		then(flow(tableSource, 0), tableAsk),
		// A labelled frame is from a switch that knows better than this one what the port is.
		flow(tableSource, 2, isMPLS),
	}
	for class, t := range carried {
		flows = append(flows, then(apply(flow(tablePop, 1, isMPLS, classField(class)), openflow.PopMPLS{EtherType: t}), tableDeliver))
	}
	if a.config.Broadcast != Trees {
		flows = append(flows, then(flow(tableDestination, 2, openflow.EthType(openflow.EtherARP)), tableAsk))
	}
	if a.config.Broadcast != Proxy {
		flows = append(flows, a.trees(n)...)
	}
	for _, egress := range a.nodes {
		if next, reached := n.next[egress]; reached && a.wanted[egress.label] {
			flows = append(flows, apply(flow(tableLabel, 1, isMPLS, egress.label.field()), openflow.DecMPLSTTL{}, openflow.Output{Port: next.port}))
		}
	}
	for _, p := range n.ports {
		switch in := openflow.InPort(p.No); p.role {
		case trunk:
			// To lower the TTL Open vSwitch rewrites the whole label, with the class of the first
			// frame that it cached, unless some flow has looked at the class.
			for class := range carried {
				flows = append(flows, then(flow(tablePort, 1, in, isMPLS, classField(class)), tableLabel))
			}
		case edge:
			flows = append(flows,
				p.metered(meterPacketIns, apply(flow(tableAsk, 1, in), controller.ToController)),
				p.metered(meterBroadcasts, then(flow(tablePort, 2, in, toGroup), tableSource)),
				then(flow(tablePort, 1, in), tableSource))
		}
	}
	return flows
}

// trees returns a switch's part in every tree (Fongen VIII-D). It takes a tree's frames
// only from its parent, and its own tree's from none. So however old and new trees are
// mixed while they change, no loop can be reached from an origin.
func (a *App) trees(n *node) (flows []openflow.FlowMod) {
	for _, origin := range a.nodes {
		if parent, reached := n.next[origin]; reached {
			f := flow(tableLabel, 1, openflow.InPort(parent.port), isMPLS, origin.label.tree().field())
			flows = append(flows, then(apply(f, append([]openflow.Action{openflow.DecMPLSTTL{}}, a.branches(n, origin)...)...), tablePop))
		}
	}
	for class, t := range carried {
		actions := slices.Concat(n.outputs(nil), n.label.tree().push(class), a.branches(n, n))
		flows = append(flows, apply(flow(tableDestination, 1, toGroup, openflow.EthType(t)), actions...))
	}
	return flows
}

// hostFlows returns the rest of a switch's flows. It drops the routes that were found
// for hosts that are not known.
func (a *App) hostFlows(n *node) (flows []openflow.FlowMod) {
	for _, p := range n.ports {
		for _, h := range p.hosts {
			flows = append(flows, a.attachment(h)...)
		}
	}
	for _, mac := range slices.SortedFunc(maps.Keys(n.routes), compareMACs) {
		if h := a.hosts[mac]; h != nil && (h.port.node == n || a.wanted[h.port.node.label]) {
			flows = append(flows, ingress(n, h)...)
		} else {
			delete(n.routes, mac)
		}
	}
	return flows
}

func compareMACs(a, b openflow.MAC) int { return bytes.Compare(a[:], b[:]) }

// attachment returns the flows for a host on its own switch. The switch ages the host,
// since the controller sees few of its frames.
func (a *App) attachment(h *host) []openflow.FlowMod {
	admit := then(flow(tableSource, 1, openflow.InPort(h.port.No), openflow.Address(openflow.FieldEthSrc, h.mac)), tableDestination)
	admit.IdleTimeout, admit.Flags = openflow.Seconds(a.config.Age.Seconds()), openflow.SendFlowRemoved
	deliver := apply(flow(tableDeliver, 1, openflow.Address(openflow.FieldEthDst, h.mac)), openflow.Output{Port: h.port.No})
	return []openflow.FlowMod{deliver, admit}
}

// ingress returns the flows by which a switch sends frames to a host.
func ingress(n *node, h *host) (flows []openflow.FlowMod) {
	to := openflow.Address(openflow.FieldEthDst, h.mac)
	if h.port.node == n {
		return []openflow.FlowMod{then(flow(tableDestination, 1, to), tableDeliver)}
	}
	for class, t := range carried {
		flows = append(flows, then(apply(flow(tableDestination, 1, to, openflow.EthType(t)), h.port.node.label.push(class)...), tableLabel))
	}
	return flows
}
