package olsr

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/nettest"
	"github.com/magnalium/magnalium/internal/textfile"
)

// BenchmarkRecovery cuts one link in each of several rings of five, at a random
// moment, and times how long it takes until every pair that used the link
// exchanges datagrams again. It needs root; give it -benchtime 1x.
func BenchmarkRecovery(b *testing.B) {
	for _, timers := range []struct {
		name      string
		hello, tc time.Duration
	}{{"defaults", 0, 0}, {"hello=100ms", 100 * time.Millisecond, 250 * time.Millisecond}} {
		b.Run(timers.name+"/magnalium", func(b *testing.B) {
			measureRecovery(b, func(h *host) { h.start(Options{Interfaces: []string{"to*"}, Hello: timers.hello, TC: timers.tc}) })
		})
		if os.Getenv(envOlsrd2) != "" {
			b.Run(timers.name+"/olsrd2", func(b *testing.B) {
				measureRecovery(b, func(h *host) { h.startOlsrd2(timers.hello, timers.tc) })
			})
		}
	}
}

func measureRecovery(b *testing.B, start func(*host)) {
	const (
		count = 20
		// rest lets the start's triggered messages die down.
		rest   = 10 * time.Second
		spread = 10 * time.Second
	)
	rings := make([][]*host, count)
	for i := range rings {
		rings[i] = newRing(b, 5)
		for _, h := range rings[i] {
			start(h)
		}
	}
	for _, ring := range rings {
		allReach(b, ring...)
	}
	random, outages := rand.New(rand.NewPCG(1, 1)), make([]float64, count)
	var cuts sync.WaitGroup
	for i, ring := range rings {
		delay, link := rest+time.Duration(random.Int64N(int64(spread))), ring[0].to(ring[1])
		cuts.Go(func() {
			time.Sleep(delay)
			cut := time.Now()
			if err := ring[0].nl.LinkSetDown(link); err != nil {
				b.Error(err)
			}
			for _, p := range [][2]int{{0, 1}, {4, 1}, {0, 2}} {
				for ring[p[0]].ping(ring[p[1]], 0, 2*time.Millisecond) != nil && time.Since(cut) < time.Minute {
					time.Sleep(max(time.Millisecond, time.Since(cut)/100))
				}
			}
			outages[i] = time.Since(cut).Seconds() * 1000
		})
	}
	cuts.Wait()
	slices.Sort(outages)
	sum := 0.0
	for _, ms := range outages {
		sum += ms
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(outages[count/2], "median-ms")
	b.ReportMetric(sum/count, "mean-ms")
	b.ReportMetric(outages[count-1], "worst-ms")
}

// BenchmarkAS1755 runs a router for each of the network's 87, in both families and
// with a key, and measures them at rest. It needs root; give it -benchtime 1x.
func BenchmarkAS1755(b *testing.B) {
	for _, hello := range []time.Duration{2 * time.Second, 300 * time.Millisecond} {
		b.Run(fmt.Sprint("hello=", hello), func(b *testing.B) {
			hosts := as1755(b)
			var processes []process
			for _, h := range hosts {
				processes = append(processes, h.start(Options{Interfaces: []string{"to*"}, Hello: hello}, KeyEnv+"="+strings.Repeat("5a", 32)))
			}
			for _, h := range hosts {
				allReach(b, hosts[0], h)
			}
			const window = 15 * time.Second
			time.Sleep(window)
			before := processorTime(b, processes)
			time.Sleep(window)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(100*(processorTime(b, processes)-before).Seconds()/window.Seconds(), "%core-in-all")
			for field, unit := range map[string]string{"VmHWM:": "peak-resident-MB", "RssAnon:": "private-MB"} {
				most := 0.0
				for _, p := range processes {
					words := procWords(b, fmt.Sprintf("/proc/%d/status", p.Process.Pid))
					kib, err := strconv.ParseFloat(words[slices.Index(words, field)+1], 64)
					must(b, err)
					most = max(most, kib*1024/1e6)
				}
				b.ReportMetric(most, unit)
			}
		})
	}
}

func as1755(b *testing.B) []*host {
	text, err := textfile.Read(nettest.Data(b, "rocketfuel/as1755.weights.intra"), 1<<20)
	must(b, err)
	var hosts []*host
	byName := map[string]*host{}
	for _, words := range textfile.Fields(text) {
		for _, name := range words[:2] {
			if byName[name] == nil {
				byName[name] = newHost(b, len(hosts)+1)
				hosts = append(hosts, byName[name])
			}
		}
		// Each link is listed in both directions.
		if words[0] < words[1] {
			wire(byName[words[0]], byName[words[1]], true)
		}
	}
	return hosts
}

func procWords(b *testing.B, file string) []string {
	text, err := os.ReadFile(file)
	must(b, err)
	return strings.Fields(string(text))
}

func processorTime(b *testing.B, processes []process) (sum time.Duration) {
	for _, p := range processes {
		threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.Process.Pid))
		must(b, err)
		for _, file := range threads {
			spent, err := time.ParseDuration(procWords(b, file)[0] + "ns")
			must(b, err)
			sum += spent
		}
	}
	return sum
}
