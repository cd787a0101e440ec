package agent

import (
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/magnalium/magnalium/agent/internal/config"
	"github.com/magnalium/magnalium/cp"
	"github.com/magnalium/magnalium/olsr"
)

const (
	// olsrProtocol marks the bundled router's routes in its table.
	olsrProtocol = 182
	// olsrKeyLabel is part of the wire format: neighbours must derive the same key.
	olsrKeyLabel = "magnalium olsr"
)

// olsrCommand returns the command that runs the bundled OLSRv2 router, which is
// this program again. It keeps its routes on exit, so a reload that restarts it
// takes no path away. The first of the keys signs.
func olsrCommand(cfg *config.Config, plane *config.OLSR, keys [][]byte) cp.Command {
	o := plane.Options
	o.Interfaces, o.AttachFile, o.Protocol = cfg.Interfaces, standardInput, olsrProtocol
	o.NoLinkRoutes, o.KeepRoutes, o.NoSysctls = true, true, true

	var derived []string
	if plane.Integrity {
		for _, key := range keys {
			own, _ := hkdf.Key(sha256.New, key, nil, olsrKeyLabel, sha256.Size) // Only a length can be wrong.
			derived = append(derived, hex.EncodeToString(own))
		}
	}
	signing, others, _ := strings.Cut(strings.Join(derived, ","), ",")
	return cp.Command{
		Argv:  append([]string{executable(), "olsr"}, o.Args()...),
		Env:   []string{olsr.KeyEnv + "=" + signing, olsr.AcceptKeysEnv + "=" + others},
		Stdin: prefixLines(cfg),
	}
}

// executable returns this program by its name, which people look for in a list of
// processes, unless its file has gone.
func executable() string {
	path, err := os.Executable()
	if _, gone := os.Stat(path); err != nil || gone != nil {
		return "/proc/self/exe"
	}
	return path
}

// flushOLSR removes the routes that the bundled router has left in its table.
func flushOLSR(table uint32) (removed int, err error) {
	filter := &netlink.Route{Table: int(table), Protocol: olsrProtocol}
	routes, err := netlink.RouteListFiltered(netlink.FAMILY_ALL, filter, netlink.RT_FILTER_TABLE|netlink.RT_FILTER_PROTOCOL)
	if err != nil {
		return 0, fmt.Errorf("table %d: %w", table, err)
	}
	for _, r := range routes {
		if err := netlink.RouteDel(&netlink.Route{Dst: r.Dst, Table: r.Table, Protocol: r.Protocol, Priority: r.Priority, Scope: r.Scope}); err != nil {
			return removed, fmt.Errorf("table %d: %v: %w", table, r.Dst, err)
		}
		removed++
	}
	return removed, nil
}
