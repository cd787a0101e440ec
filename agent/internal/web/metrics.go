package web

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/magnalium/magnalium/agent/internal/report"
	"github.com/magnalium/magnalium/agent/internal/store"
	"github.com/magnalium/magnalium/composer"
	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/verify"
)

func (s *site) metrics() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{s}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true, MaxRequestsInFlight: maxScrapes})
}

// A collector reads the published state at each scrape, so routing updates no metric.
type collector struct{ *site }

// Describe says nothing, which lets the series come and go with planes and neighbours.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(ch chan<- prometheus.Metric) {
	state, out := c.Store.State(), series(ch)
	// A scrape is small, so its turn ends once the tables are counted.
	c.walker <- struct{}{}
	census := report.CensusOf(state.Tables)
	<-c.walker
	out.planes(state, census)
	out.neighbors(c.neighbors(state))
	out.frames(c.Frames())

	k := c.Kernel()
	out.gauge("kernel_routes", "Routes of ours in the kernel.", float64(k.Routes))
	out.gauge("kernel_rules", "Rules of ours in the kernel.", float64(k.Rules))
	out.gauge("kernel_problems", "Routes, rules and sysctls that are reported as wrong.", float64(len(k.Problems)))
	out.counter("kernel_writes_total", "Requests sent to the kernel.", k.Writes)
	out.counter("kernel_errors_total", "Requests that the kernel refused.", k.Errors)
	out.counter("kernel_restored_total", "Routes and rules put right after something else changed them.", k.Restored)

	n := state.Tables.Counters
	out.gauge("routers", "Routers whose prefixes are known, this one included.", float64(len(state.Tables.Policies)))
	out.gauge("policy_requirements", "Requirements in the policy.", float64(state.Tables.Policy.Requirements))
	out.counter("messages_sent_total", "Messages sent to neighbours.", n.Sent)
	out.counter("messages_received_total", "Messages received from neighbours.", n.Received)
	for reason, count := range map[string]uint64{"malformed": n.Malformed, "unknown-type": n.Unknown} {
		out.counter("messages_dropped_total", "Messages that were not understood.", count, "reason", reason)
	}
	out.counter("verified_sets_total", "Units of verification that the queue has run.", n.Verified)
	out.counter("bypassed_sets_total", "Packet sets that a failure has taken past the queue.", n.Bypassed)
	out.counter("probes_total", "Handshakes started.", n.Probes)
	out.counter("probes_refused_total", "Refusals of our handshakes.", n.Refusals)
	out.gauge("herded_prefixes", "Prefixes whose spare routes are ready in the kernel.", float64(state.Tables.Herded))
	out.counter("herd_turns_total", "Herds that were turned to their spare.", n.Turns)
	out.counter("claim_interruptions_total", "Times that a packet set was dropped while its claim was replaced.", n.Interruptions)
	for result, count := range map[string]uint64{"ok": state.Reloads, "refused": state.FailedReloads} {
		out.counter("reloads_total", "Reloads of the configuration.", count, "result", result)
	}
}

type series chan<- prometheus.Metric

// emit takes the labels as names and values in turn.
func (s series) emit(kind prometheus.ValueType, name, help string, v float64, labels []string) {
	pairs := prometheus.Labels{}
	for i := 0; i < len(labels); i += 2 {
		pairs[labels[i]] = labels[i+1]
	}
	// An interface's name need not be UTF-8, and then its series is left out.
	if m, err := prometheus.NewConstMetric(prometheus.NewDesc("magnalium_"+name, help, nil, pairs), kind, v); err == nil {
		s <- m
	}
}

func (s series) gauge(name, help string, v float64, labels ...string) {
	s.emit(prometheus.GaugeValue, name, help, v, labels)
}

func (s series) counter(name, help string, v uint64, labels ...string) {
	s.emit(prometheus.CounterValue, name, help, float64(v), labels)
}

func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

func (s series) planes(state *store.State, census report.Census) {
	for _, step := range []composer.Step{composer.Local, composer.Attached, composer.Verified, composer.Proposed, composer.Repair, composer.Claimed, composer.Grace, composer.Drop, report.Deny} {
		s.gauge("assigned_sets", "Packet sets, by the step that assigned them.", float64(census.Steps[step]), "step", string(step))
	}
	s.gauge("claim_conflicts", "Packet sets whose claim is kept out by that of another router.", float64(census.Conflicts))
	s.gauge("weak_sets", "Packet sets whose path in use is weak.", float64(census.Weak))
	s.gauge("standby_sets", "Packet sets that have a standby in the kernel.", float64(census.Standbys))
	for _, plane := range state.Tables.Planes {
		name, source := string(plane.Name), state.Sources[plane.Name]
		s.gauge("plane_ready", "Whether the plane's source has given its rules.", truth(source.Ready), "plane", name)
		s.gauge("plane_rules", "Rules in the plane's FIB.", float64(plane.Rules), "plane", name)
		s.gauge("plane_unmodelled_rules", "Rules that cannot be verified.", float64(plane.Unmodelled), "plane", name)
		s.gauge("plane_carried_sets", "Packet sets that are assigned to the plane.", float64(census.Carried[plane.Name]), "plane", name)
		for _, v := range []verify.Verdict{verify.OK, verify.BlackHole, verify.Loop, verify.LinkDown, verify.Violation} {
			s.gauge("plane_sets", "Packet sets, by the plane's verdict.", float64(census.Verdicts[plane.Name][v]), "plane", name, "verdict", string(v))
		}
		s.gauge("plane_stale_sets", "Packet sets that await verification.", float64(census.Stale[plane.Name]), "plane", name)
		s.gauge("plane_spare", "Whether the planes preferred to it cover every set.", truth(plane.Spare), "plane", name)
		if l := source.Limits; l != nil {
			s.gauge("plane_limits_info", "How the plane's command is limited.", 1, "plane", name, "by", l.By)
			s.gauge("plane_cpu_limit_cores", "The command's limit of processor time, or 0.", l.CPU, "plane", name)
			s.gauge("plane_memory_limit_bytes", "The command's limit of memory, or 0.", float64(l.Memory), "plane", name)
		}
		if p := source.Process; p != nil {
			s.gauge("plane_running", "Whether the plane's command is running.", truth(p.PID != 0), "plane", name)
			s.counter("plane_restarts_total", "Restarts of the plane's command.", uint64(p.Restarts), "plane", name)
		}
	}
}

func (s series) neighbors(doc report.Neighbors) {
	s.gauge("moving", "Whether this router's links churn.", truth(doc.Moving))
	states := map[flood.State]int{
		flood.StateUp: 0, flood.StateOneWay: 0, flood.StateLost: 0, flood.StateWrongKey: 0, flood.StateUnknownVersion: 0, flood.StateDuplicateName: 0,
	}
	mismatched := map[ident.Router]bool{}
	for _, n := range doc.Neighbors {
		if n.PolicyMismatch != "" {
			mismatched[n.Name] = true
		}
		if states[n.State]++; n.State == flood.StateUp {
			link := []string{"neighbor", string(n.Name), "interface", n.Interface}
			s.gauge("neighbor_quality", "The quality of the link to a neighbour, from 0 to 1.", n.Quality, link...)
			s.gauge("neighbor_weak", "Whether the link is below the threshold, or about to be.", truth(n.Weak), link...)
			s.gauge("neighbor_moving", "Whether the neighbour says that its links churn.", truth(n.Moving), link...)
		}
	}
	s.gauge("policy_mismatch_neighbors", "Neighbours whose policy differs from ours.", float64(len(mismatched)))
	for state, n := range states {
		s.gauge("neighbors", "Neighbours on each link, by state.", float64(n), "state", string(state))
	}
}

func (s series) frames(n flood.Counters) {
	s.counter("frames_sent_total", "Frames sent.", n.Sent)
	s.counter("frames_received_total", "Frames received, dropped ones included.", n.Received)
	s.counter("frames_sent_bytes_total", "Bytes of the frames sent.", n.SentBytes)
	s.counter("frames_received_bytes_total", "Bytes of the frames received.", n.ReceivedBytes)
	s.counter("frames_unsent_total", "Frames that the kernel would not take.", n.Unsent)
	s.counter("frames_retransmitted_total", "Segments sent again.", n.Retransmitted)
	s.counter("session_resets_total", "Sessions with a neighbour that this router started afresh.", n.Resets)
	s.counter("frames_hello_bytes_total", "Bytes of the hellos sent.", n.HelloBytes)
	s.counter("frames_broadcast_total", "Frames that served several neighbours.", n.Broadcasts)
	s.counter("frames_saved_bytes_total", "Bytes that broadcasts did not have to repeat.", n.SavedBytes)
	s.counter("frames_throttled_total", "Times that frames waited for a byte budget.", n.Throttled)
	s.counter("links_weakened_total", "Times that this router found a link weak.", n.Weakened)
	s.counter("links_weakened_early_total", "Those of them when it was still above the threshold.", n.Predicted)
	s.counter("link_drops_total", "Failures to reach a neighbour that the kernel or a radio reported.", n.Drops)
	for result, count := range map[string]uint64{"ok": n.Readings, "refused": n.BadReadings} {
		s.counter("quality_readings_total", "Lines of the quality feed.", count, "result", result)
	}
	for reason, count := range map[string]uint64{
		"unauthenticated": n.Unauthenticated, "replayed": n.Replayed, "unproven": n.Unproven, "truncated": n.Truncated, "malformed": n.Malformed,
		"unknown-version": n.UnknownVersion, "unknown-type": n.UnknownType, "misdirected": n.Misdirected, "crowded": n.Crowded,
	} {
		s.counter("frames_dropped_total", "Frames that were refused and changed nothing.", count, "reason", reason)
	}
}
