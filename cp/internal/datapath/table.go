package datapath

import (
	"container/heap"
	"slices"
	"sort"
	"time"

	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// The most flows in all, and the most that the switch applies itself.
const (
	maxFlows   = 500_000
	maxRunning = 16_384
)

// A table holds the flows. Its orders depend only on what was done to it.
type table struct {
	flows []*flow
	byID  map[flowID]*flow
	// running has the flows that frames pass through, highest priority first.
	running []*flow
	timers  timers
	// etherTypes counts the running flows of each EtherType.
	etherTypes map[openflow.EtherType]int
	// idleData counts the data flows that have an idle timeout.
	idleData int
}

func newTable() table {
	return table{byID: map[flowID]*flow{}, etherTypes: map[openflow.EtherType]int{}}
}

// hasRoom reports whether f can be put in.
func (t *table) hasRoom(f *flow) bool {
	return t.byID[f.flowID] != nil || len(t.flows) < maxFlows && (f.runs == nil || len(t.running) < maxRunning)
}

// put adds a flow, in place of any with its ID.
func (t *table) put(f *flow) {
	if old := t.byID[f.flowID]; old != nil {
		t.remove(old)
	}
	f.slot, t.byID[f.flowID] = int32(len(t.flows)), f
	t.flows = append(t.flows, f)
	if f.runs != nil {
		t.running = slices.Insert(t.running, t.rank(f), f)
		t.etherTypes[f.runs.etherType]++
	}
	if f.idleData() {
		t.idleData++
	}
	if f.expires() {
		f.timer = f.expiry(f.added)
		heap.Push(&t.timers, f)
	}
}

// rank is a flow's place among the running ones. Equal priorities go by their
// matches, so that refreshing a flow does not change which one wins.
func (t *table) rank(f *flow) int {
	return sort.Search(len(t.running), func(i int) bool {
		g := t.running[i]
		return g.priority < f.priority || g.priority == f.priority && g.match >= f.match
	})
}

func (t *table) remove(f *flow) {
	last := t.flows[len(t.flows)-1]
	last.slot, t.flows[f.slot] = f.slot, last
	t.flows = slices.Delete(t.flows, len(t.flows)-1, len(t.flows))
	delete(t.byID, f.flowID)
	if f.runs != nil {
		i := t.rank(f)
		t.running = slices.Delete(t.running, i, i+1)
		if t.etherTypes[f.runs.etherType]--; t.etherTypes[f.runs.etherType] == 0 {
			delete(t.etherTypes, f.runs.etherType)
		}
	}
	if f.idleData() {
		t.idleData--
	}
	if f.expires() {
		heap.Remove(&t.timers, int(f.timerSlot))
	}
}

func (t *table) selected(sel selection) (flows []*flow) {
	candidates := t.flows
	if sel.only != nil {
		candidates = []*flow{t.byID[*sel.only]}
	}
	for _, f := range candidates {
		if f != nil && sel.selects(f) {
			flows = append(flows, f)
		}
	}
	return flows
}

// overlaps reports whether a flow of that priority shares a packet with the match.
func (t *table) overlaps(priority uint16, match openflow.Match) bool {
	return slices.ContainsFunc(t.flows, func(f *flow) bool {
		return f.priority == priority && match.Overlaps(openflow.MatchOf(f.match))
	})
}

// snapshot returns the flows as they are now, for reading at any later time.
func (t *table) snapshot() []*flow {
	flows := slices.Clone(t.flows)
	for _, f := range t.running {
		flows[f.slot] = f.clone()
	}
	return flows
}

// due returns the first flow whose timer has run out, or nil.
func (t *table) due(now time.Time) *flow {
	if len(t.timers) == 0 || now.Before(t.timers[0].timer) {
		return nil
	}
	return t.timers[0]
}

func (t *table) postpone(f *flow, until time.Time) {
	f.timer = until
	heap.Fix(&t.timers, int(f.timerSlot))
}

// deadline is zero if no flow expires.
func (t *table) deadline() time.Time {
	if len(t.timers) == 0 {
		return time.Time{}
	}
	return t.timers[0].timer
}

// timers is a heap of the flows that expire.
type timers []*flow

func (h timers) Len() int           { return len(h) }
func (h timers) Less(i, j int) bool { return h[i].timer.Before(h[j].timer) }

func (h timers) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].timerSlot, h[j].timerSlot = int32(i), int32(j)
}

func (h *timers) Push(x any) {
	f := x.(*flow)
	f.timerSlot, *h = int32(len(*h)), append(*h, f)
}

func (h *timers) Pop() any {
	*h = slices.Delete(*h, len(*h)-1, len(*h))
	return nil
}
