package kernel

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/rtnl"
)

// subscribe asks for every event that may concern us, but for the echoes of the
// writer at port.
func subscribe(ctx context.Context, port uint32) (*rtnl.Subscription, error) {
	filter := rtnl.Filter{
		Tables:  []rtnl.Tables{{First: baseTable, Last: digestTable}, {First: firstHerdTable, Last: lastTable}},
		NotFrom: port,
	}
	return rtnl.Subscribe(ctx, filter, unix.RTNLGRP_LINK,
		unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_NETCONF,
		unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_NETCONF)
}

// listen turns events into upkeep until ctx ends.
func (k *Kernel) listen(ctx context.Context, events *rtnl.Subscription) {
	defer events.Close()
	for {
		err := events.Receive(time.Time{}, maxRouteEvents, k.hear)
		if err == nil {
			continue
		}
		if ctx.Err() != nil {
			return
		}
		if !errors.Is(err, rtnl.ErrOverrun) {
			k.board.post(topicEvents, "watching the kernel: "+err.Error())
			rtnl.Pause(ctx, time.Second)
			k.board.post(topicEvents)
		}
		k.request(rtnetlinkJobs)
	}
}

func (k *Kernel) hear(m rtnl.Message) {
	switch m.Type {
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		if r, err := rtnl.ParseRoute(m.Body); err == nil {
			k.agenda.note(routeEvent{r, m.Type == unix.RTM_NEWROUTE})
		}
	case unix.RTM_NEWRULE, unix.RTM_DELRULE:
		if r, err := rtnl.ParseRule(m.Body); err == nil && ownsRule(r) {
			k.request(jobRules)
		}
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		// Routes vanish in silence when a link is set down. They outlive carrier
		// loss, which is the failure path and must not be burdened.
		switch l, err := rtnl.ParseLink(m.Body); {
		case err != nil:
		case !l.Up || m.Type == unix.RTM_DELLINK:
			k.request(jobSysctls | jobRoutes)
		default:
			k.request(jobSysctls | jobRetry)
		}
	case unix.RTM_NEWADDR:
		k.request(jobSources | jobSysctls | jobRetry)
	case unix.RTM_DELADDR:
		// An interface's last IPv4 address takes its routes along, in silence too.
		k.request(jobSources | jobRoutes)
	case unix.RTM_NEWNETCONF:
		k.request(jobSysctls)
	}
}
