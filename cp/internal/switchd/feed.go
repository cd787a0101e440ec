package switchd

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"iter"
	"net"
	"time"

	"github.com/magnalium/magnalium/cp/internal/datapath"
	"github.com/magnalium/magnalium/internal/fib"
	"github.com/magnalium/magnalium/internal/rtnl"
	"github.com/magnalium/magnalium/internal/wake"
)

const (
	feedRetry = 100 * time.Millisecond
	// maxPending is how many changes may wait, before the whole FIB is sent instead.
	maxPending = 50_000
)

// A feed is what the agent has yet to be told. The daemon's lock guards it.
type feed struct {
	ready   chan struct{}
	settled bool
	// following is whether pending holds every change since the FIB was last sent whole.
	following bool
	pending   []datapath.Change
}

func (f *feed) add(changes []datapath.Change, settled bool) {
	if len(changes) == 0 && settled == f.settled {
		return
	}
	if f.settled = settled; f.following && len(f.pending)+len(changes) <= maxPending {
		f.pending = append(f.pending, changes...)
	} else {
		f.following, f.pending = false, nil
	}
	wake.Up(f.ready)
}

func (d *daemon) keepFeeding(ctx context.Context) {
	for settled := false; !settled; {
		select {
		case <-ctx.Done():
			return
		case <-d.feed.ready:
			d.do(func(time.Time) { settled = d.feed.settled })
		}
	}
	var failures lament
	for {
		conn, err := new(net.Dialer).DialContext(ctx, "unix", d.Feed)
		if err == nil {
			err = d.runFeed(ctx, conn)
		}
		if ctx.Err() == nil && failures.fresh(err) {
			d.Log.Warn("no feed; will keep trying", "feed", d.Feed, "error", err)
		}
		if !rtnl.Pause(ctx, feedRetry) {
			return
		}
	}
}

// runFeed speaks the protocol of docs/feed.md until the connection ends.
func (d *daemon) runFeed(parent context.Context, conn net.Conn) error {
	ctx, stop := context.WithCancelCause(parent)
	defer stop(nil)
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	defer d.do(func(time.Time) { d.feed.following, d.feed.pending = false, nil })
	d.workers.Go(func() {
		replies := bufio.NewScanner(conn)
		for replies.Scan() {
			d.Log.Warn("the feed has refused a rule", "reply", replies.Text())
		}
		stop(cmp.Or(replies.Err(), io.EOF))
	})
	w := bufio.NewWriter(conn)
	for {
		var whole iter.Seq[fib.Rule]
		var changes []datapath.Change
		d.do(func(time.Time) {
			if !d.feed.following {
				whole = d.dp.Rules()
			}
			changes, d.feed.pending, d.feed.following = d.feed.pending, nil, true
		})
		if whole != nil {
			fmt.Fprintln(w, "replace")
			for rule := range whole {
				writeChange(w, datapath.Change{Rule: rule})
			}
			fmt.Fprintln(w, "commit")
		} else if len(changes) > 0 {
			fmt.Fprintln(w, "begin")
			for _, c := range changes {
				writeChange(w, c)
			}
			fmt.Fprintln(w, "commit")
		}
		if err := w.Flush(); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-d.feed.ready:
		}
	}
}

func writeChange(w io.Writer, c datapath.Change) {
	sign, action := "+", " drop"
	switch {
	case c.Remove:
		sign, action = "-", ""
	case c.Kind == fib.Deliver:
		action = " deliver"
	case c.Kind == fib.Forward:
		action = " dev " + c.NextHops[0].IfName
	}
	fmt.Fprintf(w, "%s %v priority %d%s\n", sign, c.Match, c.Priority, action)
}
