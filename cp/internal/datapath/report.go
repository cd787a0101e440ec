package datapath

import (
	"iter"
	"slices"

	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// portsInPart is as many ports as fit in one part of any reply.
const portsInPart = 512

// report answers a multipart request.
func (s *Switch) report(c *conn, request openflow.Message) (iter.Seq[openflow.Message], error) {
	var parts []openflow.Message
	switch m := request.(type) {
	case openflow.DescRequest:
		parts = append(parts, openflow.DescReply{Manufacturer: "Magnalium", Hardware: "Linux", Software: "magnalium switch", Datapath: s.config.Name})
	case openflow.FlowStatsRequest:
		if !ourTable(m.Table) {
			return nil, openflow.BadTable
		}
		return s.reportFlows(m), nil
	case openflow.AggregateRequest:
		if !ourTable(m.Table) {
			return nil, openflow.BadTable
		}
		parts = append(parts, s.aggregate(m))
	case openflow.TableStatsRequest:
		parts = append(parts, openflow.TableStatsReply{Tables: []openflow.TableStats{{Active: uint32(len(s.table.flows)), Lookups: s.lookups, Matched: s.matched}}})
	case openflow.TableFeaturesRequest:
		if len(m.Tables) > 0 {
			return nil, openflow.TableFeaturesDenied
		}
		parts = append(parts, openflow.TableFeaturesReply{Tables: []openflow.TableFeatures{tableFeatures()}})
	case openflow.PortDescRequest:
		parts = inParts(s.describePorts(), func(more bool, ports []openflow.Port) openflow.Message {
			return openflow.PortDescReply{More: more, Ports: ports}
		})
	case openflow.PortStatsRequest:
		stats := s.portStats(m.Port)
		if len(stats) == 0 && m.Port != openflow.PortAny {
			return nil, openflow.BadPort
		}
		parts = inParts(stats, func(more bool, ports []openflow.PortStats) openflow.Message {
			return openflow.PortStatsReply{More: more, Ports: ports}
		})
	case openflow.ExperimenterRequest:
		if m.Experimenter != inband.Experimenter || m.Type != inband.TypeIdentity && m.Type != inband.TypeBrief {
			return nil, unknownExtension(m.Experimenter)
		}
		c.curious = true
		return s.reportIdentity(m.Type), nil
	default:
		return nil, openflow.BadType
	}
	return slices.Values(parts), nil
}

func inParts[T any](items []T, part func(more bool, items []T) openflow.Message) (parts []openflow.Message) {
	for ; len(items) > portsInPart; items = items[portsInPart:] {
		parts = append(parts, part(true, items[:portsInPart]))
	}
	return append(parts, part(false, items))
}

func (s *Switch) describePorts() (ports []openflow.Port) {
	for _, p := range s.ports {
		ports = append(ports, p.describe())
	}
	if s.config.InBand() {
		ports = append(ports, openflow.Port{No: openflow.PortLocal, MAC: s.mac, Name: inband.Device(s.config.Controller), State: openflow.Live})
	}
	return ports
}

func (s *Switch) portStats(no openflow.PortNo) (all []openflow.PortStats) {
	var counters map[string]openflow.PortStats
	if s.config.Counters != nil {
		counters = s.config.Counters()
	}
	for _, d := range s.describePorts() {
		if no != openflow.PortAny && no != d.No {
			continue
		}
		stats := counters[d.Name]
		stats.Port, stats.Duration = d.No, s.now.Sub(s.started)
		if p := s.port(d.No); p != nil {
			stats.Duration = s.now.Sub(p.since)
		}
		all = append(all, stats)
	}
	return all
}

func (s *Switch) reportIdentity(requestType uint32) iter.Seq[openflow.Message] {
	id := inband.Identity{Name: s.config.Name, Prefixes: s.prefixes, Weights: map[openflow.PortNo]uint32{}}
	if s.config.InBand() {
		id.Address = s.config.Address
	}
	for _, p := range s.ports {
		id.Weights[p.No] = max(p.Weight, 1)
	}
	return func(yield func(openflow.Message) bool) {
		for _, part := range id.Replies(requestType) {
			if !yield(part) {
				return
			}
		}
	}
}

// reportFlows takes a quick copy of the flows, and leaves the rest to the reader, so
// that a large table holds up no keep-alive.
func (s *Switch) reportFlows(m openflow.FlowStatsRequest) iter.Seq[openflow.Message] {
	flows, now, wanted := s.table.snapshot(), s.now, selecting(m)
	return func(yield func(openflow.Message) bool) {
		var part []openflow.FlowStats
		length := 0
		for _, f := range flows {
			if !wanted.selects(f) {
				continue
			}
			stats := f.stats(now)
			n := stats.Length()
			if length += n; length > openflow.MaxBody {
				if !yield(openflow.FlowStatsReply{More: true, Flows: part}) {
					return
				}
				part, length = nil, n
			}
			part = append(part, stats)
		}
		yield(openflow.FlowStatsReply{Flows: part})
	}
}

func (s *Switch) aggregate(m openflow.AggregateRequest) (sum openflow.AggregateReply) {
	for _, f := range s.table.selected(selecting(openflow.FlowStatsRequest(m))) {
		sum.Flows++
		if f.runs != nil {
			sum.Packets, sum.Bytes = sum.Packets+f.runs.packets, sum.Bytes+f.runs.bytes
		}
	}
	return sum
}

func tableFeatures() openflow.TableFeatures {
	actions := openflow.ActionHeaders(openflow.Output{}, openflow.DecIPTTL{})
	return openflow.TableFeatures{Name: "fib", MaxEntries: maxFlows, Properties: []openflow.TableProperty{
		{Type: openflow.PropertyInstructions, Data: openflow.InstructionHeaders(openflow.WriteActions{}, openflow.ApplyActions{}, openflow.ClearActions{})},
		{Type: openflow.PropertyNextTables},
		{Type: openflow.PropertyWriteActions, Data: actions},
		{Type: openflow.PropertyApplyActions, Data: actions},
		{Type: openflow.PropertyMatch, Data: openflow.FieldHeaders(true, knownFields...)},
		{Type: openflow.PropertyWildcards, Data: openflow.FieldHeaders(false, knownFields...)},
		{Type: openflow.PropertyWriteSetField},
		{Type: openflow.PropertyApplySetField},
	}}
}
