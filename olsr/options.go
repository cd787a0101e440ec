package olsr

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/internal/option"
)

// Options mirror the flags of "magnalium olsr". Zero stands for the default.
type Options struct {
	// Interfaces holds patterns, such as "eth*", for the links to other routers.
	Interfaces []string
	// Family is "ipv4" or "ipv6". The default is both.
	Family string
	// Originators has at most one address of each family. The default is the
	// router's most stable address.
	Originators []netip.Addr
	// Attach and AttachFile, which has one prefix a line, give the attached networks.
	Attach     []netip.Prefix
	AttachFile string

	// Costs fix the metric of the packets that an interface receives. The others
	// use DAT, at their Bitrates in bits a second.
	Costs, Bitrates []Setting
	// WillFlooding and WillRouting run from 0, never, to 15, always. The default is 7.
	WillFlooding, WillRouting *uint8
	// HysteresisAccept and HysteresisReject are the link qualities, from 0 to 1, at
	// which a link is taken into use and out of it. The default is no hysteresis.
	HysteresisAccept, HysteresisReject float64
	// AdvertiseAll advertises every neighbour, not only the MPR selectors.
	AdvertiseAll bool
	// NoLinkRoutes routes only to originators and attached networks.
	NoLinkRoutes bool

	// Hello and TC default to 2 s and 5 s, and each minimum to a quarter of its interval.
	Hello, HelloMin, TC, TCMin time.Duration

	// KeyFile, or else KeyEnv, turns on integrity protection. Clocks may then differ
	// by ClockSkew, which defaults to 10 s.
	KeyFile   string
	ClockSkew time.Duration

	// Table defaults to main, Protocol to 182, and Metric, the kernel's, to 1182.
	Table, Metric uint32
	Protocol      uint8
	// KeepRoutes leaves the routes in place on exit.
	KeepRoutes bool
	// NoSysctls leaves forwarding, rp_filter and redirects as they are.
	NoSysctls bool
	// Socket is a path, or an abstract name after "@". The default is
	// "@magnalium/olsr/" and the table's number.
	Socket string
}

// Check says why a router could not run with o. It reads no file.
func (o Options) Check() error {
	_, err := o.config()
	return err
}

// Args returns the flags that give "magnalium olsr" these options.
func (o Options) Args() []string {
	var args []string
	args = option.Append(args, "interface", o.Interfaces...)
	args = option.Append(args, "family", o.Family)
	args = option.Append(args, "originator", o.Originators...)
	args = option.Append(args, "attach", o.Attach...)
	args = option.Append(args, "attach-file", o.AttachFile)
	args = option.Append(args, "cost", o.Costs...)
	args = option.Append(args, "bitrate", o.Bitrates...)
	if o.WillFlooding != nil {
		args = append(args, fmt.Sprint("--will-flooding=", *o.WillFlooding))
	}
	if o.WillRouting != nil {
		args = append(args, fmt.Sprint("--will-routing=", *o.WillRouting))
	}
	args = option.Append(args, "hysteresis-accept", o.HysteresisAccept)
	args = option.Append(args, "hysteresis-reject", o.HysteresisReject)
	args = option.Append(args, "advertise-all", o.AdvertiseAll)
	args = option.Append(args, "no-link-routes", o.NoLinkRoutes)
	args = option.Append(args, "hello", o.Hello)
	args = option.Append(args, "hello-min", o.HelloMin)
	args = option.Append(args, "tc", o.TC)
	args = option.Append(args, "tc-min", o.TCMin)
	args = option.Append(args, "key-file", o.KeyFile)
	args = option.Append(args, "clock-skew", o.ClockSkew)
	args = option.Append(args, "table", o.Table)
	args = option.Append(args, "metric", o.Metric)
	args = option.Append(args, "protocol", o.Protocol)
	args = option.Append(args, "keep-routes", o.KeepRoutes)
	args = option.Append(args, "no-sysctls", o.NoSysctls)
	return option.Append(args, "socket", o.Socket)
}

// A Setting gives a value to the interfaces that match its pattern and no earlier one.
type Setting struct {
	Pattern string
	Value   uint64
}

func (s Setting) String() string { return fmt.Sprint(s.Pattern, "=", s.Value) }

// UnmarshalText reads PATTERN=VALUE, or a VALUE for every interface.
func (s *Setting) UnmarshalText(text []byte) error {
	pattern, value, err := option.ParseSetting(string(text))
	if err == nil {
		*s = Setting{pattern, value}
	}
	return err
}
