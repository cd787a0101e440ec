package kernel

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/magnalium/magnalium/composer/kernel/internal/nft"
	"github.com/magnalium/magnalium/internal/rtnl"
)

// Flush removes every route and rule of ours and our nftables table from the network
// namespace, and returns their number. Sysctls stay. A Kernel that is open puts everything back.
func Flush() (removed int, err error) {
	ctx := context.Background()
	writer, err := rtnl.NewWriter()
	if err != nil {
		return 0, err
	}
	defer writer.Close()
	send := func() (err error) {
		for _, result := range writer.Flush(nil) {
			if result == nil {
				removed++
			} else if !isGone(result) {
				err = cmp.Or(err, explain(result))
			}
		}
		return err
	}

	// The rules go first, so that no packet meets a half-emptied table.
	rules, err := rtnl.Rules(ctx)
	if err != nil {
		return 0, err
	}
	// The last rule goes first, or a selector's packets would for a moment take the
	// route of their destination, round the policy.
	for _, r := range slices.Backward(rules) {
		if ownsRule(r) {
			writer.DeleteRule(r)
		}
	}
	if err := send(); err != nil {
		return removed, fmt.Errorf("removing rules: %w", err)
	}

	var routes []rtnl.Route
	err = rtnl.Retry(ctx, func() error {
		routes = routes[:0]
		return rtnl.Routes(ctx, 0, protocol, func(r rtnl.Route) {
			if ownsRoute(&r) {
				routes = append(routes, r)
			}
		})
	})
	if err != nil {
		return removed, err
	}
	for i := range routes {
		writer.DeleteRoute(&routes[i])
	}
	if err := send(); err != nil {
		return removed, fmt.Errorf("removing routes: %w", err)
	}

	found, err := nft.Remove()
	if err != nil {
		return removed, fmt.Errorf("removing the nftables table: %w", explain(err))
	}
	if found {
		removed++
	}
	return removed, nil
}
