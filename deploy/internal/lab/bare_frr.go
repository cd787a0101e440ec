package lab

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"math"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"
)

const frrPrograms = "/usr/lib/frr"

// FindFRR says what is missing for FRR to run.
func FindFRR() error {
	for _, daemon := range []string{"zebra", "bfdd", "ospfd"} {
		if _, err := os.Stat(filepath.Join(frrPrograms, daemon)); err != nil {
			return fmt.Errorf("FRR needs the Debian package frr, or its equivalent: %w", err)
		}
	}
	return nil
}

// FRR is the Rival that runs OSPFv2 with BFD at the lab's liveness interval, and
// with no delay before it computes or floods.
func FRR(ctx context.Context, l *Lab, r Router) error {
	// The daemons give up root.
	dir := l.frrDir(r)
	if err := os.Mkdir(dir, 0); err != nil {
		return err
	}
	if err := os.Chmod(dir, 0o1777); err != nil {
		return err
	}
	interval, cost := time.Duration(l.Hello).Milliseconds(), l.costs(math.MaxUint16-1)
	var ospf strings.Builder
	fmt.Fprintf(&ospf, "interface lo\n ip ospf area 0\n")
	for _, p := range l.ports(r.Name) {
		fmt.Fprintf(&ospf, "interface %s\n ip ospf area 0\n ip ospf network point-to-point\n ip ospf cost %d\n", p.near.name, cost(p.near.weight))
		ospf.WriteString(" ip ospf hello-interval 1\n ip ospf dead-interval 10\n ip ospf retransmit-interval 1\n ip ospf bfd\n ip ospf bfd profile lab\n")
	}
	fmt.Fprintf(&ospf, "router ospf\n ospf router-id %v\n timers throttle spf 0 0 0\n timers throttle lsa all 0\n timers lsa min-arrival 0\n", r.Address)

	zebra := filepath.Join(dir, "zserv")
	for _, d := range []struct {
		name, conf string
		args       []string
	}{
		{name: "zebra"},
		{"bfdd", fmt.Sprintf("bfd\n profile lab\n  detect-multiplier 3\n  receive-interval %d\n  transmit-interval %[1]d\n", interval), []string{"--bfdctl", filepath.Join(dir, "bfdctl")}},
		{name: "ospfd", conf: ospf.String()},
	} {
		conf := filepath.Join(dir, d.name+".conf")
		if err := os.WriteFile(conf, []byte("log stdout warnings\n"+d.conf), 0o644); err != nil {
			return err
		}
		args := append(d.args, "-f", conf, "-i", filepath.Join(dir, d.name+".pid"), "-z", zebra, "--vty_socket", dir, "-P", "0", "--limit-fds", "1024")
		if err := l.start(r, filepath.Join(frrPrograms, d.name), args...); err != nil {
			return err
		}
		// The others would otherwise wait seconds before they try zebra again.
		ctx, cancel := context.WithTimeout(ctx, time.Minute)
		err := Await(ctx, func() error { _, err := os.Stat(filepath.Join(dir, d.name+".vty")); return err })
		if cancel(); err != nil {
			return fmt.Errorf("%s of %s has not started, and FRR needs root: %w%s", d.name, r.Name, err, l.logTail(r))
		}
	}
	return nil
}

// frrDir goes by the address, as a socket's path is too short for every router's name.
func (l *Lab) frrDir(r Router) string { return filepath.Join(l.dir(), "frr-"+r.Address.String()) }

// BFDUp returns nil once FRR watches every link. Until then a silent cut would be
// found only by OSPF's slow timers.
func (l *Lab) BFDUp() error {
	for _, r := range l.Routers {
		table, err := askFRR(filepath.Join(l.frrDir(r), "bfdd.vty"), "enable", "show bfd peers brief")
		if up, links := strings.Count(table, " up "), len(l.ports(r.Name)); err != nil || up < links {
			return cmp.Or(err, fmt.Errorf("BFD is up on %d of the %d links of %s", up, links, r.Name))
		}
	}
	return nil
}

// askFRR returns a daemon's answer to the last of some commands, as vtysh would.
func askFRR(socket string, commands ...string) (answer string, err error) {
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	err = conn.SetDeadline(time.Now().Add(patience))
	in := bufio.NewReader(conn)
	for _, command := range commands {
		if err == nil {
			_, err = conn.Write(append([]byte(command), 0))
		}
		if err == nil {
			answer, err = in.ReadString(0)
		}
		if err == nil {
			_, err = in.Discard(3) // An answer ends with three zeros and a status.
		}
	}
	return answer, err
}
