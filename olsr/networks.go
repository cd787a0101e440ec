package olsr

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/magnalium/magnalium/internal/option"
	"github.com/magnalium/magnalium/internal/textfile"
	"github.com/magnalium/magnalium/olsr/internal/message"
)

const maxNetworks = 200_000

func checkNetwork(p netip.Prefix) error {
	switch {
	case p != p.Masked():
		return fmt.Errorf("%s has host bits set: the network is %s", p, p.Masked())
	case !message.IsNetwork(p):
		return fmt.Errorf("%s is not routable", p)
	}
	return nil
}

// readNetworks returns the given networks, and those in a file if one is named.
func readNetworks(given []netip.Prefix, file string) ([]netip.Prefix, error) {
	if file == "" {
		return given, nil
	}
	text, err := textfile.Read(file, option.MaxPrefixFile)
	if err != nil {
		return nil, err
	}
	return appendNetworks(slices.Clip(given), file, text)
}

func appendNetworks(networks []netip.Prefix, file, text string) ([]netip.Prefix, error) {
	return option.AppendPrefixes(networks, file, text, maxNetworks, checkNetwork)
}
