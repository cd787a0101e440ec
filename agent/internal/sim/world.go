package sim

import (
	"container/heap"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/magnalium/magnalium/flood"
	"github.com/magnalium/magnalium/internal/beat"
	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/resource"
)

const (
	hello = 150 * time.Millisecond
	// shortGrace keeps most runs short. Some have the default, which outlasts back-offs.
	shortGrace, defaultGrace = 2 * time.Second, 10 * time.Second
	// detection is ample for missed hellos to be noticed.
	detection = 4 * hello
	// patience is how long a network may take to come to rest.
	patience = 2 * time.Minute
	// eventsEach is far more than any run needs for each router.
	eventsEach = 200_000
)

// A world is one run.
type world struct {
	random   *rand.Rand
	nodes    []*node
	segments []*segment
	planes   []ident.Plane
	family   headerspace.Family
	repair   bool
	grace    time.Duration
	weather  weather
	radio    flood.Radio
	budget   resource.Budget
	beat     time.Duration
	// herd is the size of the smallest, and turns counts those that have been turned.
	herd, turns int
	// noise is the most by which a radio misreads a signal.
	noise float64
	// fading is when the last signal stops changing.
	fading time.Time

	now    time.Time
	queue  queue
	events int
	// active is when a router last wrote a route or sent a message.
	active time.Time

	oracle oracle
	story  []string
	// observe, if set, sees what each router does.
	observe func(n *node, out output)
}

// Weather is what befalls frames.
type weather struct {
	loss, repeat float64
	// spread is the most that a frame is delayed, which reorders them, and the
	// most that an agent takes to get round to its inputs.
	spread time.Duration
}

var epoch = time.Unix(1_000_000_000, 0)

func newWorld(seed uint64, planes ...ident.Plane) *world {
	w := &world{random: rand.New(rand.NewPCG(seed, 0)), now: epoch, grace: shortGrace, planes: planes, radio: flood.DefaultRadio()}
	w.radio.Threshold, w.fading = threshold, epoch
	w.budget, w.beat = resource.Budget{Slot: time.Millisecond, Work: 512}, beat.Interval
	w.oracle.world = w
	return w
}

type event struct {
	at  time.Time
	seq int
	run func()
}

type queue []event

func (q queue) Len() int      { return len(q) }
func (q queue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q *queue) Push(e any)   { *q = append(*q, e.(event)) }

func (q queue) Less(i, j int) bool {
	return q[i].at.Before(q[j].at) || q[i].at.Equal(q[j].at) && q[i].seq < q[j].seq
}

func (q *queue) Pop() any {
	last := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return last
}

func (w *world) after(d time.Duration, run func()) {
	w.events++
	heap.Push(&w.queue, event{w.now.Add(max(d, 0)), w.events, run})
}

// every runs something at a steady pace from now on, out of step with all else.
func (w *world) every(gap time.Duration, run func()) {
	var tick func()
	tick = func() {
		run()
		w.after(gap, tick)
	}
	w.after(time.Duration(w.random.Int64N(int64(gap))), tick)
}

// upTo returns a random time of at most limit, and a short one more often.
func (w *world) upTo(limit time.Duration) time.Duration {
	return time.Duration(float64(limit) * w.random.Float64() * w.random.Float64())
}

func (w *world) chance(p float64) bool { return w.random.Float64() < p }

func pick[T any](w *world, from []T) T { return from[w.random.IntN(len(from))] }

// tell adds a line to the story that comes with a failure.
func (w *world) tell(format string, args ...any) {
	w.story = append(w.story, fmt.Sprintf("%12v  %s", w.now.Sub(epoch), fmt.Sprintf(format, args...)))
}

// run advances the time by d, unless a promise is broken first.
func (w *world) run(d time.Duration) {
	end := w.now.Add(max(d, 0))
	for len(w.queue) > 0 && !w.queue[0].at.After(end) && w.oracle.failure == nil {
		if w.events > eventsEach*len(w.nodes) {
			w.oracle.failf("P6: the routers are in a storm of messages")
		}
		e := heap.Pop(&w.queue).(event)
		w.now = e.at
		e.run()
		w.oracle.afterEvent()
	}
	if w.oracle.failure == nil {
		w.now = end
	}
}

// rest runs until nothing has happened for the given time, and no work is deferred.
func (w *world) rest(calm time.Duration) {
	w.active = w.now
	for limit := w.now.Add(patience); w.oracle.failure == nil; {
		left := calm - w.now.Sub(w.active)
		if left <= 0 && w.quiet() && !slices.ContainsFunc(w.nodes, (*node).defers) {
			return
		}
		if w.run(max(left, hello)); w.now.After(limit) {
			w.oracle.failf("P6: the network has not come to rest two minutes after the last fault")
		}
	}
}

// quiet reports whether no message is in flight, nor waits for an agent.
func (w *world) quiet() bool {
	for _, n := range w.nodes {
		if n.powered && (n.agent == nil || n.agent.awake || !n.agent.flood.Idle()) {
			return false
		}
	}
	return true
}

func (w *world) transmit(from *port, frame []byte) {
	if from.segment.air != nil {
		w.enqueue(from, frame)
		return
	}
	for _, to := range from.segment.ports {
		if from.reaches(to) {
			w.deliver(from, to, frame)
		}
	}
}

// deliver passes a frame through the weather.
func (w *world) deliver(from, to *port, frame []byte) {
	if w.chance(w.weather.loss) {
		return
	}
	for copies := 1; copies > 0; copies-- {
		w.after(50*time.Microsecond+w.upTo(w.weather.spread), func() {
			if a := to.node.agent; a != nil && from.reaches(to) {
				a.flood.Receive(w.now, to.index, frame)
				a.drain()
			}
		})
		if w.chance(w.weather.repeat) {
			copies++
		}
	}
}

// rewire changes links or power. The kernels see it at once, and the agents soon.
func (w *world) rewire(change func()) {
	change()
	w.oracle.disturbed = w.now
	w.oracle.check(nil)
	for _, n := range w.nodes {
		if a := n.agent; a != nil {
			a.noticeLinks()
		}
	}
}
