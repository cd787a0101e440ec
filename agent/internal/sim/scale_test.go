package sim

import (
	"cmp"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/nettest"
)

// scaleSamples is the number of pairs of routers whose packets are followed.
const scaleSamples = 200

// A scaleTopology returns a network, and the weights that its first plane follows.
type scaleTopology func(testing.TB) (*world, func(*segment) int)

func fromRocketfuel(name string) scaleTopology {
	return func(t testing.TB) (*world, func(*segment) int) {
		return rocketfuel(t, "rocketfuel/"+name+".weights.intra")
	}
}

func kdl(t testing.TB) (*world, func(*segment) int) {
	text, err := os.ReadFile(nettest.Data(t, "topology-zoo/Kdl.graphml"))
	if err != nil {
		t.Fatal(err)
	}
	w := newWorld(1, "weights", "hops")
	for _, edge := range regexp.MustCompile(`<edge source="(\d+)" target="(\d+)"`).FindAllStringSubmatch(string(text), -1) {
		w.connect(false, w.router("r"+edge[1]), w.router("r"+edge[2]))
	}
	return w, w.randomCosts()
}

// grown joins each router to two earlier ones, picked at random.
func grown(routers int) scaleTopology {
	return func(testing.TB) (*world, func(*segment) int) {
		w := newWorld(1, "weights", "hops")
		for i := range routers {
			n := w.router(fmt.Sprint("r", i))
			for _, earlier := range w.random.Perm(i)[:min(i, 2)] {
				w.connect(false, n, w.nodes[earlier])
			}
		}
		return w, w.randomCosts()
	}
}

// BenchmarkScale starts all routers of a network at once, and then fails a busy link.
// The work grows with routers times owners of prefixes, and one process does it all,
// so the larger networks are also run with only a few owners.
func BenchmarkScale(b *testing.B) {
	for _, c := range []struct {
		name     string
		topology scaleTopology
		owners   []int
	}{
		{"AS1755", fromRocketfuel("as1755"), []int{30, 87}},
		{"AS1239", fromRocketfuel("as1239"), []int{30, 315}},
		{"Kdl", kdl, []int{30, 754}},
		{"2000", grown(2000), []int{30}},
	} {
		for _, owners := range c.owners {
			b.Run(fmt.Sprintf("%s/owners=%d", c.name, owners), func(b *testing.B) {
				for b.Loop() {
					w, weights := c.topology(b)
					newScaleRun(b, w, weights, owners).play()
				}
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}

// A scaleRun has no oracle. It follows a sample of packets between its steps instead.
type scaleRun struct {
	*world
	b       *testing.B
	costs   []func(*segment) int
	samples []packet
}

func newScaleRun(b *testing.B, w *world, weights func(*segment) int, owners int) scaleRun {
	r := scaleRun{world: w, b: b, costs: []func(*segment) int{weights, oneEach}}
	w.repair, w.radio.Mobility, w.weather.spread = true, false, time.Millisecond
	for _, s := range w.segments {
		s.numbered = false // The ends of a numbered link may clash among so many routers.
	}
	order := w.random.Perm(len(w.nodes))
	for _, i := range order[owners:] {
		w.nodes[i].prefixes = nil
	}
	for range scaleSamples {
		to := w.nodes[pick(w, order[:owners])]
		header := headerspace.Packet{Src: w.subnet(0).Addr(), Dst: to.prefixes[0].Addr()}
		r.samples = append(r.samples, packet{header, []*node{to}, []*node{pick(w, w.nodes)}})
	}
	return r
}

func (r scaleRun) play() {
	for plane, cost := range r.costs {
		for i, rules := range r.plans(cost) {
			r.nodes[i].fibs[plane] = rules
		}
	}
	for _, n := range r.nodes {
		r.after(r.upTo(50*time.Millisecond), n.start)
	}
	r.measure("start", 10*time.Millisecond)

	r.failBusyLink()
	for plane, cost := range r.costs {
		for i, rules := range r.plans(cost) {
			n := r.nodes[i]
			var changed fib.Update
			for j, rule := range rules {
				if !slices.Equal(rule.NextHops, n.fibs[plane][j].NextHops) {
					changed.Set = append(changed.Set, rule)
				}
			}
			if len(changed.Set) > 0 {
				r.after(50*time.Millisecond+r.upTo(50*time.Millisecond), func() { n.write(plane, changed) })
			}
		}
	}
	r.measure("failure", time.Millisecond)

	// What is left without the agents is the simulator's own.
	with := liveHeap()
	r.queue = nil
	for _, n := range r.nodes {
		n.kill()
	}
	r.b.ReportMetric((with-liveHeap())/1e6/float64(len(r.nodes)), "heap-MB/router")
	r.b.ReportMetric(float64(len(r.nodes)), "routers")
	r.b.ReportMetric(float64(len(r.segments)), "links")
}

// plans gives each rule one next hop, by name, so that equal routes compare equal.
func (r scaleRun) plans(cost func(*segment) int) []plan {
	plans := r.shortest(cost)
	for i, rules := range plans {
		for j, rule := range rules {
			hop := rule.NextHops[0]
			if hop.Neighbor == "" {
				hop = fib.NextHop{Neighbor: r.nodes[i].ports[hop.IfIndex-1].peer(hop.Gateway).node.name}
			}
			rules[j].NextHops = []fib.NextHop{hop}
		}
	}
	return plans
}

// failBusyLink takes the carrier from the link that most samples cross, bridges aside.
func (r scaleRun) failBusyLink() {
	load := map[*segment]int{}
	for _, p := range r.samples {
		for _, n := range p.follow(p.ingresses[0]).path {
			if x, ending := p.leave(n); ending == "" {
				load[x.from.segment]++
			}
		}
	}
	for _, s := range slices.SortedStableFunc(slices.Values(r.segments), func(a, b *segment) int { return cmp.Compare(load[b], load[a]) }) {
		end := s.ports[0]
		if end.plugged = false; end.node.connected([]*node{s.ports[1].node}) {
			r.rewire(func() {})
			return
		}
		end.plugged = true
	}
	r.b.Fatal("every link is a bridge")
}

func (r scaleRun) delivers() bool {
	return !slices.ContainsFunc(r.samples, func(p packet) bool { return p.follow(p.ingresses[0]).ending != delivered })
}

// measure runs until the samples are delivered, which it tries at every step, and then
// until the network rests.
func (r scaleRun) measure(phase string, step time.Duration) {
	var messages, bytes int
	sent := make([]int, len(r.nodes))
	r.observe = func(n *node, out output) {
		messages, sent[n.id] = messages+len(out.Messages), sent[n.id]+len(out.Messages)
		for _, m := range out.Messages {
			bytes += len(m.Payload)
		}
	}
	start, before := r.now, r.processorTime()
	for !r.delivers() && r.oracle.failure == nil && r.now.Sub(start) < patience {
		r.run(step)
	}
	delivering := r.now.Sub(start)
	// Standbys change once more when the routers forget who has moved, after a second.
	r.rest(time.Second + hello)
	used := r.processorTime() - before
	if r.oracle.failure != nil || !r.delivers() {
		r.b.Fatalf("%s: the samples are delivered: %v; %v", phase, r.delivers(), r.oracle.failure)
	}
	routers := float64(len(r.nodes))
	for unit, value := range map[string]float64{
		"delivers-ms":   delivering.Seconds() * 1e3,
		"rests-ms":      r.active.Sub(start).Seconds() * 1e3,
		"cpu-ms/router": used.Seconds() * 1e3 / routers,
		"msgs/router":   float64(messages) / routers,
		"msgs-most":     float64(slices.Max(sent)),
		"kB/router":     float64(bytes) / 1e3 / routers,
	} {
		r.b.ReportMetric(value, phase+"-"+unit)
	}
}

func (r scaleRun) processorTime() time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		r.b.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// liveHeap collects twice, since interned values outlast the first collection.
func liveHeap() float64 {
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}
