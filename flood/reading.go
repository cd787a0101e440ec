package flood

import (
	"time"

	"github.com/magnalium/magnalium/internal/ident"
)

// Report takes a reading, from 0 to 1, of the link to a neighbour. A link of 0
// means every link to it.
func (n *Node) Report(now time.Time, neighbor ident.Router, link ident.IfIndex, quality float64) error {
	return nil
}
