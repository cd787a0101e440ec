package ovstest

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/magnalium/magnalium/cp/internal/controller/channel"
	"github.com/magnalium/magnalium/cp/sdn"
)

const labHello = 50 * time.Millisecond

// BenchmarkSilentCut times from the cut of the root's link on the longest control path
// until every channel has carried three messages.
func BenchmarkSilentCut(b *testing.B) {
	for _, bootstrap := range bootstraps {
		b.Run(string(bootstrap), func(b *testing.B) {
			n := newNetwork(b)
			n.start(sdn.ControllerOptions{Bootstrap: bootstrap}, labHello)
			var times []float64
			for b.Loop() {
				first, start := n.firstHop(), time.Now()
				cut(n.routers[0], first)
				n.roundTrip()
				times = append(times, time.Since(start).Seconds()*1000)
				mend(n.routers[0], first)
				time.Sleep(time.Second)
			}
			slices.Sort(times)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(times[len(times)/2], "median-ms")
			b.ReportMetric(times[len(times)-1], "max-ms")
		})
	}
}

// BenchmarkLoadedLink reads the round-trip time of a switch whose bootstrap path is
// overloaded, once for each heartbeat. It counts a retransmitted segment of any channel as a lost one.
func BenchmarkLoadedLink(b *testing.B) {
	const heartbeat = time.Second
	for i, options := range []sdn.ControllerOptions{{}, withCTIB(sdn.Reactive)} {
		b.Run([]string{"bootstrap", "ctib"}[i], func(b *testing.B) {
			n := newNetwork(b)
			options.Interval = heartbeat / 5
			// Keep-alives that were lost in the queue would move the path too.
			n.start(options, time.Second)
			n.load(n.routers[1])
			time.Sleep(3 * heartbeat)
			sentBefore, lostBefore := n.segments()
			var sum float64
			for b.Loop() {
				time.Sleep(heartbeat)
				switches, err := get[[]channel.Status](n, "/switches")
				must(b, err)
				sum += switches[1].RTT
			}
			sent, lost := n.segments()
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(sum/float64(b.N), "rtt-ms")
			b.ReportMetric(100*(lost-lostBefore)/(sent-sentBefore), "%lost")
		})
	}
}

// segments counts those that the other routers' channels have sent and retransmitted, at both ends.
func (n *network) segments() (sent, retransmitted float64) {
	for _, r := range n.routers {
		filter := "dst " + controllerAddress.String()
		if r.id == 0 {
			filter = "src " + controllerAddress.String() + " and not dst " + controllerAddress.Addr().String()
		}
		for word := range strings.FieldsSeq(r.run("ss -Htni state established " + filter)) {
			key, value, _ := strings.Cut(word, ":")
			count, _ := strconv.ParseFloat(value[strings.IndexByte(value, '/')+1:], 64)
			switch key {
			case "data_segs_out":
				sent += count
			case "retrans":
				retransmitted += count
			}
		}
	}
	return sent, retransmitted
}
