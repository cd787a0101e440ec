package olsr

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/magnalium/magnalium/internal/option"
	"github.com/magnalium/magnalium/olsr/internal/daemon"
	"github.com/magnalium/magnalium/olsr/internal/dat"
	"github.com/magnalium/magnalium/olsr/internal/message"
	"github.com/magnalium/magnalium/olsr/internal/metric"
	"github.com/magnalium/magnalium/olsr/internal/mpr"
	"github.com/magnalium/magnalium/olsr/internal/router"
)

const (
	defaultProtocol = 182
	// agentProtocol marks the routes of "magnalium agent".
	agentProtocol = 181
	// defaultMetric loses to the routes of the kernel, DHCP and router advertisements.
	defaultMetric = 1182

	shortestInterval = 10 * time.Millisecond
	longestInterval  = time.Hour
)

// config checks the options and fills in the defaults. It leaves out the key.
func (o Options) config() (daemon.Config, error) {
	site, errSite := o.site()
	protocol, errProtocol := o.protocol()
	table, errTable := o.table()
	err := errors.Join(errSite, errProtocol, errTable)
	for _, p := range o.Attach {
		if problem := checkNetwork(p); problem != nil {
			err = errors.Join(err, fmt.Errorf("--attach: %w", problem))
		}
	}
	return daemon.Config{
		Router: protocol, Site: site, Table: table, NoSysctls: o.NoSysctls,
		Socket:   cmp.Or(o.Socket, daemon.DefaultSocket(table.ID)),
		Networks: func() ([]netip.Prefix, error) { return readNetworks(o.Attach, o.AttachFile) },
	}, err
}

func (o Options) site() (daemon.Site, error) {
	s := daemon.Site{Patterns: o.Interfaces, Originators: o.Originators, IPv4: o.Family != "ipv6", IPv6: o.Family != "ipv4"}
	if len(o.Interfaces) == 0 {
		return s, errors.New("name the links to other routers with --interface, such as --interface 'eth*'")
	}
	if !slices.Contains([]string{"", "ipv4", "ipv6"}, o.Family) {
		return s, fmt.Errorf("--family is %q, and must be ipv4 or ipv6, or left out for both", o.Family)
	}
	for i, a := range o.Originators {
		switch {
		case !message.IsUnicast(a) || a.Zone() != "":
			return s, fmt.Errorf("--originator %s is no unicast address that other routers could use", a)
		case a.Is4() && !s.IPv4 || a.Is6() && !s.IPv6:
			return s, fmt.Errorf("--originator %s is not of --family %s", a, o.Family)
		case slices.ContainsFunc(o.Originators[:i], func(b netip.Addr) bool { return a.Is4() == b.Is4() }):
			return s, fmt.Errorf("--originator %s is the second of its family", a)
		}
	}
	for _, p := range o.Interfaces {
		if err := option.CheckPattern("--interface", p); err != nil {
			return s, err
		}
	}
	var errCosts, errBitrates error
	s.Costs, errCosts = settings("--cost", o.Costs, metric.Maximum)
	s.Bitrates, errBitrates = settings("--bitrate", o.Bitrates, dat.Bitrate(math.MaxUint64))
	return s, errors.Join(errCosts, errBitrates)
}

func settings[T metric.Link | dat.Bitrate](flag string, given []Setting, limit T) ([]option.Setting[T], error) {
	var checked []option.Setting[T]
	for _, s := range given {
		if err := option.CheckPattern(flag, s.Pattern); err != nil {
			return nil, err
		}
		if s.Value < 1 || s.Value > uint64(limit) {
			return nil, fmt.Errorf("%s %s: the value must be from 1 to %d", flag, s, limit)
		}
		checked = append(checked, option.Setting[T]{Pattern: s.Pattern, Value: T(s.Value)})
	}
	return checked, nil
}

func (o Options) protocol() (router.Config, error) {
	c := router.Config{NoLinkRoutes: o.NoLinkRoutes, MaxAge: cmp.Or(o.ClockSkew, 10*time.Second), Seed: rand.Uint64()}
	c.AdvertiseAll, c.Accept, c.Reject = o.AdvertiseAll, o.HysteresisAccept, o.HysteresisReject
	var errs [6]error
	c.HelloInterval, c.HelloMinInterval, errs[0] = intervals("--hello", cmp.Or(o.Hello, 2*time.Second), o.HelloMin)
	c.TCInterval, c.TCMinInterval, errs[1] = intervals("--tc", cmp.Or(o.TC, 5*time.Second), o.TCMin)
	c.Will.Flooding, errs[2] = willingness("--will-flooding", o.WillFlooding)
	c.Will.Routing, errs[3] = willingness("--will-routing", o.WillRouting)
	// A moving average never quite reaches 1.
	if ordered := 0 <= c.Reject && c.Reject <= c.Accept && c.Accept < 1; !ordered {
		errs[4] = errors.New("hysteresis needs 0 <= --hysteresis-reject <= --hysteresis-accept < 1")
	}
	if c.MaxAge < time.Second {
		errs[5] = fmt.Errorf("--clock-skew is %v, and timestamps are whole seconds", c.MaxAge)
	}
	return c, errors.Join(errs[:]...)
}

func intervals(flag string, interval, least time.Duration) (time.Duration, time.Duration, error) {
	switch {
	case interval < shortestInterval || interval > longestInterval:
		return 0, 0, fmt.Errorf("%s is %v, and must be from %v to %v", flag, interval, shortestInterval, longestInterval)
	case least < 0 || least > interval:
		return 0, 0, fmt.Errorf("%s-min is %v, and must be positive and at most %s, which is %v", flag, least, flag, interval)
	}
	return interval, cmp.Or(least, interval/4), nil
}

func willingness(flag string, given *uint8) (mpr.Willingness, error) {
	switch {
	case given == nil:
		return mpr.WillDefault, nil
	case *given > uint8(mpr.WillAlways):
		return 0, fmt.Errorf("%s is %d, and must be from 0 to %d", flag, *given, mpr.WillAlways)
	}
	return mpr.Willingness(*given), nil
}

func (o Options) table() (daemon.Table, error) {
	t := daemon.Table{
		ID: cmp.Or(o.Table, unix.RT_TABLE_MAIN), Metric: cmp.Or(o.Metric, defaultMetric),
		Protocol: cmp.Or(o.Protocol, defaultProtocol), Keep: o.KeepRoutes,
	}
	switch {
	case t.ID == unix.RT_TABLE_LOCAL:
		return t, fmt.Errorf("--table %d is the kernel's table of local addresses", t.ID)
	case t.Protocol <= unix.RTPROT_STATIC || t.Protocol == agentProtocol:
		return t, fmt.Errorf("--protocol %d marks the routes of others, which the router would delete", t.Protocol)
	}
	return t, nil
}
