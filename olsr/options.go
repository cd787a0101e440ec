package olsr

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"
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
	args = appendFlag(args, "interface", o.Interfaces...)
	args = appendFlag(args, "family", o.Family)
	args = appendFlag(args, "originator", o.Originators...)
	args = appendFlag(args, "attach", o.Attach...)
	args = appendFlag(args, "attach-file", o.AttachFile)
	args = appendFlag(args, "cost", o.Costs...)
	args = appendFlag(args, "bitrate", o.Bitrates...)
	if o.WillFlooding != nil {
		args = append(args, fmt.Sprint("--will-flooding=", *o.WillFlooding))
	}
	if o.WillRouting != nil {
		args = append(args, fmt.Sprint("--will-routing=", *o.WillRouting))
	}
	args = appendFlag(args, "hysteresis-accept", o.HysteresisAccept)
	args = appendFlag(args, "hysteresis-reject", o.HysteresisReject)
	args = appendFlag(args, "advertise-all", o.AdvertiseAll)
	args = appendFlag(args, "no-link-routes", o.NoLinkRoutes)
	args = appendFlag(args, "hello", o.Hello)
	args = appendFlag(args, "hello-min", o.HelloMin)
	args = appendFlag(args, "tc", o.TC)
	args = appendFlag(args, "tc-min", o.TCMin)
	args = appendFlag(args, "key-file", o.KeyFile)
	args = appendFlag(args, "clock-skew", o.ClockSkew)
	args = appendFlag(args, "table", o.Table)
	args = appendFlag(args, "metric", o.Metric)
	args = appendFlag(args, "protocol", o.Protocol)
	args = appendFlag(args, "keep-routes", o.KeepRoutes)
	args = appendFlag(args, "no-sysctls", o.NoSysctls)
	return appendFlag(args, "socket", o.Socket)
}

// appendFlag gives a flag once for each value that is not zero.
func appendFlag[T comparable](args []string, name string, values ...T) []string {
	var zero T
	for _, v := range values {
		if v != zero {
			args = append(args, fmt.Sprintf("--%s=%v", name, v))
		}
	}
	return args
}

// A Setting gives a value to the interfaces that match its pattern and no earlier one.
type Setting struct {
	Pattern string
	Value   uint64
}

func (s Setting) String() string { return fmt.Sprint(s.Pattern, "=", s.Value) }

// UnmarshalText reads PATTERN=VALUE, or a VALUE for every interface.
func (s *Setting) UnmarshalText(text []byte) error {
	pattern, number := "*", string(text)
	if at := strings.LastIndexByte(number, '='); at >= 0 {
		pattern, number = number[:at], number[at+1:]
	}
	value, err := strconv.ParseUint(number, 10, 64)
	if err != nil {
		return fmt.Errorf("%q is not PATTERN=NUMBER, with a whole number", text)
	}
	*s = Setting{pattern, value}
	return nil
}
