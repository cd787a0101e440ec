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
)

// Bridge names each switch's one bridge, and so the interface of its LOCAL port.
const Bridge = "br0"

// A Switch is one instance of Open vSwitch.
type Switch struct {
	// Name becomes the datapath's description, by which the controller names it.
	Name string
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

// Programs lists those that a Switch needs.
func Programs() []string {
	return []string{"ovsdb-tool", "ovsdb-server", "ovs-vswitchd", "ovs-vsctl", "ovs-ofctl", "ip", "ethtool"}
}

// Check says what to install if a program is missing.
func Check() error {
	for _, program := range Programs() {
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
	return "", fmt.Errorf("%s is missing: install the Debian packages openvswitch-switch, iproute2 and ethtool", program)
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
		"protocols=OpenFlow13", "other_config:disable-in-band=true", "other_config:dp-desc=" + strconv.Quote(s.Name),
	}
	for i, port := range s.Ports {
		// The kernel sees every frame too, and must not answer ARP on the bridge's behalf.
		steps = append(steps, []string{"ip", "link", "set", "dev", port, "arp", "off", "up"})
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
	if s.Address.IsValid() {
		steps = append(steps, []string{"ip", "address", "replace", s.Address.String(), "dev", Bridge})
	}
	for _, step := range append(steps, []string{"ip", "link", "set", "dev", Bridge, "up"}) {
		if _, err := s.Run(ctx, step[0], step[1:]...); err != nil {
			return err
		}
	}
	return nil
}

// Run runs a program in the switch's namespace, and returns its output. Open vSwitch's
// tools find this switch.
func (s Switch) Run(ctx context.Context, program string, args ...string) (string, error) {
	path, err := find(program)
	if err != nil {
		return "", err
	}
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Env = append(os.Environ(), "OVS_RUNDIR="+s.Dir, "OVS_LOGDIR="+s.Dir, "OVS_DBDIR="+s.Dir)
	var out, complaints bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &complaints
	if err := s.Enter(cmd.Run); err != nil {
		return "", errors.Join(fmt.Errorf("%s: %s %s: %w", s.Name, program, strings.Join(args, " "), err), errors.New(strings.TrimSpace(complaints.String())))
	}
	return out.String(), nil
}

// FinishChecksums has an interface complete the checksums of what it sends. A host's veth
// leaves them for hardware, and Open vSwitch would forward them as they are.
func FinishChecksums(ctx context.Context, enter func(func() error) error, name string) error {
	_, err := Switch{Name: name, Enter: enter}.Run(ctx, "ethtool", "-K", name, "tx", "off")
	return err
}
