package kernel

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"

	"github.com/magnalium/magnalium/internal/route"
	"github.com/magnalium/magnalium/internal/rtnl"
)

// A Kernel holds the wanted forwarding state of one network namespace. Its
// methods are safe for concurrent use.
type Kernel struct {
	log     *slog.Logger
	stop    context.CancelFunc
	workers sync.WaitGroup
	agenda  agenda
	board   board
	sysctls sysctls
	// indexWake rouses the goroutine that keeps the index.
	indexWake chan struct{}
	// adoptedDigest never changes after Open.
	adoptedDigest uint64

	// mu guards the rest. It is released by unlock, with nothing left queued.
	mu sync.Mutex
	// writer is nil once the Kernel is closed.
	writer  *rtnl.Writer
	queued  []write
	results []error

	tables map[scope]*table
	byID   map[tableID]*table
	// lowestFree counts from the first table of routing and of denying.
	lowestFree [denying + 1]uint32
	// resting holds the numbers of retired tables, until neither the index nor a
	// lookup under way can lead to them.
	resting map[uint32]rtnl.Family
	emptied []*table
	// epoch numbers the audits.
	epoch   uint32
	sources map[rtnl.Family]source
	// configured is false while the sources are only those of adopted routes.
	configured bool

	chains map[rtnl.Family]*chain
	// ported counts the tables whose selectors name a port.
	ported int
	filter filter
	// policy is nil until the first Enforce.
	policy *denials
	digest uint64
	closure

	failed        map[place]error
	failedChanged bool
	tally         Status
}

// Open takes charge of the namespace. What an earlier run left becomes the wanted
// state, with no change to forwarding, and is returned. Of an entry that lost its
// Via, the standby is returned as Via, and a backstop alone is Drop. Routes and
// rules that are ours but fit no entry are removed. Denials, reassembly and the
// digest stay as they are until the first Enforce, and are not returned.
func Open(log *slog.Logger) (*Kernel, []route.Change, error) {
	writer, err := rtnl.NewWriter()
	if err != nil {
		return nil, nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	k := &Kernel{log: log, stop: stop, writer: writer, resting: map[uint32]rtnl.Family{}, indexWake: make(chan struct{}, 1)}
	k.agenda.wake = make(chan struct{}, 1)
	events, err := subscribe(ctx, writer.Port())
	if err == nil {
		err = k.adopt(ctx)
	}
	if err != nil {
		k.Close()
		return nil, nil, fmt.Errorf("taking charge of the kernel's routes: %w", err)
	}
	adopted := k.entries()
	k.workers.Go(func() { k.listen(ctx, events) })
	k.workers.Go(func() { k.keep(ctx) })
	k.workers.Go(func() { k.keepIndex(ctx) })
	return k, adopted, nil
}

// Apply writes changes to the kernel before it returns, in order wherever their
// destinations overlap. While an entry changes, a packet only ever meets what it
// said before or what it will after.
//
// A failure is reported in Status and retried until the entry changes. A hop that
// the kernel refuses is left out meanwhile, so its packets take the standby or are
// dropped, and never follow the hop that it was to replace. While a selector cannot
// be installed, every packet to its entries' destinations is dropped.
func (k *Kernel) Apply(changes []route.Change) {
	k.mu.Lock()
	defer k.unlock()
	if k.writer != nil {
		k.apply(changes)
	}
}

// Setup is what the kernel needs to know beyond the entries.
type Setup struct {
	// Interfaces names the links to other routers. They need not exist yet.
	Interfaces []string
	// Source4 and Source6, if valid, are the preferred sources of the routes for
	// as long as they are addresses of this router. A packet that has no source yet
	// is routed as if it had them.
	Source4, Source6 netip.Addr
	// Controllers holds what the bundled switches dial. No denial stops them from
	// doing so on loopback.
	Controllers []netip.AddrPort
}

// Configure sets the sysctls that forwarding needs, and keeps them so. Those that
// it cannot set are named in Status. Routes that are already installed take a new
// source in the background. An unchanged Setup costs no system call.
func (k *Kernel) Configure(s Setup) {
	k.mu.Lock()
	closed := k.writer == nil
	if !closed {
		k.setSource(rtnl.IPv4, s.Source4)
		k.setSource(rtnl.IPv6, s.Source6)
		k.setControllers(s.Controllers)
		k.configured = true
	}
	k.unlock()
	if !closed && k.sysctls.want(slices.Clone(s.Interfaces)) {
		k.sysctls.enforce(&k.board)
	}
}

// Close stops keeping the kernel, and leaves it as it is. Later calls to Apply,
// Enforce and Configure do nothing.
func (k *Kernel) Close() error {
	k.stop()
	k.workers.Wait()
	k.mu.Lock()
	defer k.mu.Unlock()
	writer := k.writer
	if writer == nil {
		return nil
	}
	k.writer = nil
	k.filter.close()
	return writer.Close()
}

// unlock sends what is queued, publishes the status and releases mu.
func (k *Kernel) unlock() {
	if k.flush(); k.writer != nil {
		k.pruneNftables()
	}
	k.publish()
	k.mu.Unlock()
}
