package channel

import (
	"net/netip"
	"time"

	"github.com/magnalium/magnalium/cp/internal/conform"
	"github.com/magnalium/magnalium/cp/internal/inband"
	"github.com/magnalium/magnalium/cp/internal/openflow"
)

// refusalMemory is how long a refused frame is reported, and the least time between two in the log.
const refusalMemory = 10 * time.Second

func (a *App) startConForm() {
	config := a.config.ConForm
	config.Plane = a.c.Address
	// The root may have the controller's address, and so its MAC, as its own id.
	config.ID = conform.ID(inband.MAC(a.root.address))
	config.ID[0] |= 4
	a.conform = conform.NewController(config, a.admits)
}

func addressOf(id conform.ID) netip.Addr { return inband.AddressOf(openflow.MAC(id)) }

// registration returns what ConForm, which must be running, knows of a node.
func (a *App) registration(n *node) conform.Status {
	return a.conform.Switch(conform.ID(inband.MAC(n.address)))
}

func (a *App) suspended(n *node) bool {
	return a.conform != nil && a.registration(n).State == conform.Suspended
}

// admits reports whether a switch that has proved its key may join: with a catalogue,
// only the root and those in it.
func (a *App) admits(id conform.ID) bool {
	cat, address := a.c.Catalogue(), addressOf(id)
	return len(cat.Switches) == 0 || a.isRoot(address) || cat.Find(0, address) != nil
}

func (a *App) isRoot(address netip.Addr) bool {
	return address == a.root.address || a.root.sw != nil && a.root.sw.ID == inband.DatapathID(address)
}

// expel reboots the switches that the catalogue no longer admits.
func (a *App) expel() {
	for _, s := range a.conform.Switches() {
		if !a.admits(s.ID) {
			a.enact(a.conform.Reboot(s.ID))
		}
	}
}

func (a *App) receiveConForm(frame []byte) {
	effects, err := a.conform.Receive(a.c.Now(), frame)
	if err != nil && a.c.Now().Sub(a.refusedAt) > refusalMemory {
		a.refusal, a.refusedAt = err, a.c.Now()
		a.c.Log.Warn("refused a ConForm frame", "error", err)
	}
	a.enact(effects)
}

func (a *App) stepConForm() {
	a.enact(a.conform.Tick(a.c.Now()))
	a.c.Due(a.conform.Deadline())
}

func (a *App) enact(effects conform.Effects) {
	if a.root.ready() {
		for _, frame := range effects.Frames {
			a.root.sw.Send(openflow.PacketOut{Buffer: openflow.NoBuffer, InPort: openflow.PortController, Data: frame})
		}
	}
	for _, s := range effects.Changes {
		if s.State == conform.Suspended {
			a.c.Log.Warn("suspended a switch that is not in the catalogue", "address", addressOf(s.ID))
		}
	}
}
