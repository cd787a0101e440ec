package netif

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/rtnl"
)

// List returns every interface of the network namespace, sorted by index.
func List() ([]Interface, error) {
	var w watcher
	if err := w.load(context.Background()); err != nil {
		return nil, err
	}
	return w.list(), nil
}

// Watch calls emit with what List would return, at once and after each change
// to it. Address changes that arrive together are emitted together. The callee
// may keep and modify the list. Watch returns nil when ctx ends.
func Watch(ctx context.Context, emit func([]Interface)) error {
	w := watcher{emit: emit}
	if err := w.run(ctx); ctx.Err() == nil {
		return err
	}
	return nil
}

// maxEvents bounds how many address changes may delay an emission.
const maxEvents = 256

type watcher struct {
	links map[ident.IfIndex]rtnl.Link
	// addrs holds the usable addresses.
	addrs map[rtnl.Addr]struct{}
	emit  func([]Interface)
	// emitted is nil before the first emission.
	emitted []Interface
}

func (w *watcher) run(ctx context.Context) error {
	events, err := rtnl.Subscribe(ctx, rtnl.Filter{}, unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR)
	if err != nil {
		return err
	}
	defer events.Close()
	for {
		err := w.load(ctx)
		for err == nil {
			w.publish()
			err = events.Receive(time.Time{}, maxEvents, w.apply)
		}
		if !errors.Is(err, rtnl.ErrOverrun) && !errors.Is(err, rtnl.ErrInterrupted) {
			return err
		}
	}
}

func (w *watcher) load(ctx context.Context) error {
	addrs, err := rtnl.Addrs(ctx)
	if err != nil {
		return err
	}
	links, err := rtnl.Links(ctx)
	if err != nil {
		return err
	}
	w.links, w.addrs = map[ident.IfIndex]rtnl.Link{}, map[rtnl.Addr]struct{}{}
	for _, l := range links {
		w.links[l.Index] = l
	}
	for _, a := range addrs {
		if !a.Tentative {
			w.addrs[a] = struct{}{}
		}
	}
	return nil
}

func (w *watcher) apply(m rtnl.Message) {
	switch m.Type {
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		l, err := rtnl.ParseLink(m.Body)
		if err != nil {
			return
		}
		if m.Type == unix.RTM_NEWLINK {
			w.links[l.Index] = l
		} else {
			delete(w.links, l.Index)
			maps.DeleteFunc(w.addrs, func(a rtnl.Addr, _ struct{}) bool { return a.Index == l.Index })
		}
		// Carrier loss must neither wait for later events nor be hidden by them.
		w.publish()
	case unix.RTM_NEWADDR, unix.RTM_DELADDR:
		a, err := rtnl.ParseAddr(m.Body)
		if err != nil {
			return
		}
		if m.Type == unix.RTM_NEWADDR && !a.Tentative {
			w.addrs[a] = struct{}{}
		} else {
			a.Tentative = false
			delete(w.addrs, a)
		}
	}
}

func (w *watcher) list() []Interface {
	addrs := map[ident.IfIndex][]netip.Prefix{}
	for a := range w.addrs {
		addrs[a.Index] = append(addrs[a.Index], a.Prefix)
	}
	list := make([]Interface, 0, len(w.links))
	for _, index := range slices.Sorted(maps.Keys(w.links)) {
		l := w.links[index]
		slices.SortFunc(addrs[index], func(a, b netip.Prefix) int {
			if order := a.Addr().Compare(b.Addr()); order != 0 {
				return order
			}
			return a.Bits() - b.Bits()
		})
		list = append(list, Interface{
			Index: index, Name: l.Name, Ethernet: l.Ethernet, MAC: l.MAC, MTU: l.MTU,
			Up: l.Carrier, Addrs: slices.Compact(addrs[index]),
		})
	}
	return list
}

func (w *watcher) publish() {
	list := w.list()
	if w.emitted != nil && slices.EqualFunc(list, w.emitted, sameInterface) {
		return
	}
	w.emitted = slices.Clone(list)
	for i := range list {
		list[i].Addrs = slices.Clone(list[i].Addrs)
	}
	w.emit(list)
}

func sameInterface(a, b Interface) bool {
	return a.Index == b.Index && a.Name == b.Name && a.Ethernet == b.Ethernet && a.MAC == b.MAC &&
		a.MTU == b.MTU && a.Up == b.Up && slices.Equal(a.Addrs, b.Addrs)
}
