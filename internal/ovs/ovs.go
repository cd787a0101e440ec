// Package ovs runs unmodified Open vSwitch in a network namespace, with its datapath in
// user space and its control channel left to our controller.
package ovs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
)

// Bridge names each switch's one bridge, and so the interface of its LOCAL port.
const Bridge = "br0"

// A Switch is one instance of Open vSwitch.
type Switch struct {
	// Name becomes the datapath's description, by which the controller names it.
	Name string
	// Datapath, unless it is zero, gives the bridge its datapath id and a MAC address of its own.
	Datapath uint16
	// Dir, which Start makes, holds the database, sockets, logs and pid files. It must be
	// short enough for a socket's path.
	Dir string
	// Enter calls a function on a thread that is in the switch's namespace.
	Enter func(func() error) error
	// Ports are interfaces of the namespace, and are numbered from 1 in this order.
	Ports []string
	// Address goes on the bridge, and its subnet holds the controller's. The root has the
	// controller's own.
	Address netip.Prefix
	// Controller is zero for a bridge that has none, and no flows until it is given some.
	Controller netip.AddrPort
	// Flows are added at the start, in the syntax of ovs-ofctl.
	Flows string
}

// Check says what to install if a program is missing.
func Check() error {
	for _, program := range []string{"ovs-vswitchd", "ovsdb-server", "ovsdb-tool", "ovs-vsctl", "ovs-ofctl"} {
		if _, err := find(program); err != nil {
			return err
		}
	}
	return nil
}

func find(program string) (string, error) {
	for _, dir := range []string{"", "/usr/sbin/", "/sbin/"} {
		if path, err := exec.LookPath(dir + program); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s is missing: install Open vSwitch, which on Debian is the package openvswitch-switch", program)
}

// Start makes the bridge, and leaves two daemons running that are not the caller's children.
func (s Switch) Start(ctx context.Context) error {
	if err := os.MkdirAll(s.Dir, 0o700); err != nil {
		return err
	}
	database, daemon := filepath.Join(s.Dir, "conf.db"), []string{"--detach", "--pidfile", "--log-file", "-vconsole:emer", "-vsyslog:off"}
	steps := [][]string{
		{"ovsdb-tool", "create", database},
		append([]string{"ovsdb-server", database, "--remote=punix:" + filepath.Join(s.Dir, "db.sock")}, daemon...),
		{"ovs-vsctl", "--no-wait", "init", "--", "set", "Open_vSwitch", ".", "other_config:n-handler-threads=1", "other_config:n-revalidator-threads=1"},
		append([]string{"ovs-vswitchd", "--disable-system"}, daemon...),
	}
	// Secure mode keeps it from ever forwarding as a plain bridge, which would storm.
	bridge := []string{
		"ovs-vsctl", "add-br", Bridge, "--", "set", "Bridge", Bridge, "datapath_type=netdev", "fail_mode=secure",
		"other_config:disable-in-band=true", "other_config:dp-desc=" + strconv.Quote(s.Name),
	}
	if s.Datapath != 0 {
		bridge = append(bridge, fmt.Sprintf("other_config:hwaddr=02:4f:00:00:%02x:%02x", byte(s.Datapath>>8), byte(s.Datapath)),
			fmt.Sprintf("other_config:datapath-id=%016x", s.Datapath))
	}
	for i, port := range s.Ports {
		// The kernel sees every frame too, and must not answer ARP on the bridge's behalf.
		if err := s.raise(port, netlink.LinkSetARPOff); err != nil {
			return err
		}
		bridge = append(bridge, "--", "add-port", Bridge, port, "--", "set", "Interface", port, fmt.Sprint("ofport_request=", i+1))
	}
	if s.Controller.IsValid() {
		bridge = append(bridge, "--", "--id=@c", "create", "Controller", "target="+strconv.Quote("tcp:"+s.Controller.String()),
			"max_backoff=1000", "connection_mode=out-of-band", "--", "set", "Bridge", Bridge, "controller=@c")
	}
	steps = append(steps, bridge)
	if s.Flows != "" {
		file := filepath.Join(s.Dir, "flows")
		if err := os.WriteFile(file, []byte(s.Flows), 0o600); err != nil {
			return err
		}
		steps = append(steps, []string{"ovs-ofctl", "-O", "OpenFlow13", "add-flows", Bridge, file})
	}
	for _, step := range steps {
		if _, err := s.Run(ctx, step[0], step[1:]...); err != nil {
			return err
		}
	}
	return s.raise(Bridge, func(link netlink.Link) error {
		if !s.Address.IsValid() {
			return nil
		}
		address, err := netlink.ParseAddr(s.Address.String())
		if err != nil {
			return err
		}
		return netlink.AddrReplace(link, address)
	})
}

// raise prepares an interface, and sets it up.
func (s Switch) raise(name string, prepare func(netlink.Link) error) error {
	return s.Enter(func() error {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return fmt.Errorf("%s has no %s (Open vSwitch needs /dev/net/tun to make %s): %w", s.Name, name, Bridge, err)
		}
		return errors.Join(prepare(link), netlink.LinkSetUp(link))
	})
}

// Env returns the variables by which Open vSwitch's tools find this switch.
func (s Switch) Env() []string {
	return []string{"OVS_RUNDIR=" + s.Dir, "OVS_LOGDIR=" + s.Dir, "OVS_DBDIR=" + s.Dir}
}

// Run runs a program in the switch's namespace, and returns its output. Open vSwitch's
// tools find this switch.
func (s Switch) Run(ctx context.Context, program string, args ...string) (string, error) {
	path, err := find(program)
	if err != nil {
		return "", err
	}
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Env = append(os.Environ(), s.Env()...)
	var out, complaints bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &complaints
	if err := s.Enter(cmd.Run); err != nil {
		return "", errors.Join(fmt.Errorf("%s: %s %s: %w", s.Name, program, strings.Join(args, " "), err), errors.New(strings.TrimSpace(complaints.String())))
	}
	return out.String(), nil
}
