package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/magnalium/magnalium/internal/headerspace"
	"github.com/magnalium/magnalium/internal/ident"
	"github.com/magnalium/magnalium/internal/paths"
)

// Limits on one message. A sender splits what would exceed them.
const (
	MaxBoxes    = 4096
	MaxPrefixes = 500_000
	MaxGroup    = 10_000
	maxPlanes   = 64
)

// ErrUnknown marks a kind of message from a later release, which is skipped.
var ErrUnknown = errors.New("unknown kind of message")

// Decode reads a message that the neighbour from has sent. Unknown flags and
// trailing bytes are ignored, so that a later release can add to a message.
func Decode(from ident.Router, data []byte) (Message, error) {
	r := readers.Get().(*reader)
	defer r.release()
	r.buf, r.from = data, from
	var m Message
	switch kind := r.byte(); {
	case r.err != nil:
	case kind == kindPaths:
		m = &Paths{Plane: ident.Plane(r.name()), Entries: readEntries(r, func(int) paths.Path { return r.ownPath() })}
	case kind == kindOffers:
		m = r.offers()
	case kind == kindProbe:
		m = &Probe{Phase: Phase(r.upTo(int(Refuse), "phase")), ID: r.uint64(), Path: r.deliveredPath(), Movers: r.group(), Boxes: r.boxes()}
	case kind == kindOwned:
		m = &Owned{
			Whole: r.byte()&ownedWhole != 0, Router: r.router(), Version: Version{r.uint64(), r.uint64()}, Policy: r.uint64(),
			Life: time.Duration(r.upTo(math.MaxInt32, "life")) * time.Second, Add: r.prefixes(), Remove: r.prefixes(),
		}
	case kind == kindWantOwned:
		m = &WantOwned{Router: r.router()}
	case kind == kindClaim:
		flags := r.byte()
		m = &Claim{Terms{
			Alters: flags&claimAlters != 0, Dead: flags&claimDead != 0, Stage: Stage(r.upTo(int(Reject), "stage")), ID: r.uint64(),
			Path: r.deliveredPath(), Plane: ident.Plane(r.optionalName()), Rival: ident.Router(r.optionalName()),
		}, r.boxes()}
	case kind == kindDetours:
		m = &Detours{readEntries(r, func(int) Detour { return Detour(r.number()) })}
	case kind == kindTurn:
		m = &Turn{Herd: r.uint64(), Path: r.ownPath(), Movers: r.group()}
	default:
		return nil, ErrUnknown
	}
	if r.err != nil {
		return nil, fmt.Errorf("malformed message: %w", r.err)
	}
	return m, nil
}

// A reader keeps its first error, and reads only zeros after it.
type reader struct {
	buf   []byte
	from  ident.Router
	names []ident.Router
	// hops holds the routers of the last path.
	hops []ident.Router
	err  error
}

// A failure brings thousands of small messages, whose garbage would otherwise cost as much
// as the work that they ask for.
var readers = sync.Pool{New: func() any { return new(reader) }}

// A reader or writer that has outgrown these is not kept.
const pooledNames, pooledBytes = 512, 16 << 10

func (r *reader) release() {
	if cap(r.names) <= pooledNames {
		*r = reader{names: r.names[:0], hops: r.hops[:0]}
		readers.Put(r)
	}
}

func (r *reader) fail(err error) {
	if r.err == nil && err != nil {
		r.err, r.buf = err, nil
	}
}

func (r *reader) take(n int) []byte {
	if len(r.buf) < n {
		r.fail(io.ErrUnexpectedEOF)
		return make([]byte, n)
	}
	taken := r.buf[:n]
	r.buf = r.buf[n:]
	return taken
}

func (r *reader) byte() byte     { return r.take(1)[0] }
func (r *reader) uint64() uint64 { return binary.BigEndian.Uint64(r.take(8)) }

func (r *reader) number() uint64 {
	n, size := binary.Uvarint(r.buf)
	if size <= 0 {
		r.fail(io.ErrUnexpectedEOF)
		return 0
	}
	r.buf = r.buf[size:]
	return n
}

func (r *reader) upTo(limit int, what string) int {
	n := r.number()
	if n > uint64(limit) {
		r.fail(fmt.Errorf("%s is %d, above %d", what, n, limit))
		return 0
	}
	return int(n)
}

func (r *reader) name() string {
	name := string(r.take(r.upTo(ident.MaxLen, "the length of a name")))
	r.fail(ident.Check(name))
	return name
}

func (r *reader) optionalName() string {
	if len(r.buf) > 0 && r.buf[0] == 0 {
		r.byte()
		return ""
	}
	return r.name()
}

func (r *reader) router() ident.Router {
	if n := r.upTo(len(r.names), "the number of a name"); n > 0 {
		return r.names[n-1]
	}
	r.names = append(r.names, ident.Router(r.name()))
	return r.names[len(r.names)-1]
}

// list reads a count and that many items, each of a byte or more.
func list[T any](r *reader, limit int, what string, item func() T) []T {
	n := r.upTo(limit, what)
	items := slices.Grow([]T(nil), min(n, len(r.buf)))
	for ; n > 0 && r.err == nil; n-- {
		items = append(items, item())
	}
	return items
}

func (r *reader) group() ident.Group {
	return ident.GroupOf(list(r, MaxGroup, "the size of a group", r.router)...)
}

func (r *reader) path() paths.Path {
	fate := paths.Fate(r.byte())
	r.hops = r.hops[:0]
	for n := r.upTo(paths.MaxRouters+1, "the length of a path"); n > 0 && r.err == nil; n-- {
		r.hops = append(r.hops, r.router())
	}
	if len(r.hops) == 0 || r.err != nil {
		return paths.Path{}
	}
	if fate > paths.Silent {
		fate = paths.Dropped // A fate from a later release is at least no delivery.
	}
	return paths.New(fate, r.hops...)
}

// ownPath reads a path that starts at the sender.
func (r *reader) ownPath() paths.Path {
	p := r.path()
	if !p.IsZero() && p.First() != r.from {
		r.fail(fmt.Errorf("the path %q does not start at its sender", p))
	}
	return p
}

// deliveredPath reads a path that a message is to follow, which must not repeat
// a router.
func (r *reader) deliveredPath() paths.Path {
	p := r.path()
	slices.Sort(r.hops)
	if p.Fate() != paths.Delivered || len(slices.Compact(r.hops)) != p.Len() {
		r.fail(fmt.Errorf("the path %q cannot be followed", p))
	}
	return p
}

func (r *reader) box() headerspace.Box {
	b, rest, err := headerspace.ReadBox(r.buf)
	r.buf = rest
	r.fail(err)
	return b
}

func (r *reader) boxes() []headerspace.Box {
	return list(r, MaxBoxes, "the number of packet sets", r.box)
}

func (r *reader) prefixes() []netip.Prefix {
	return list(r, MaxPrefixes, "the number of prefixes", func() netip.Prefix {
		p, rest, err := headerspace.ReadPrefix(r.buf)
		r.buf = rest
		r.fail(err)
		return p
	})
}

func (r *reader) offers() *Offers {
	type class struct {
		first  int
		planes bool
	}
	var classes []class
	entries := readEntries(r, func(first int) Offer {
		flags := r.byte()
		classes = append(classes, class{first, flags&offerPlanes != 0})
		return Offer{Held: flags&offerHeld != 0, Weakness: paths.Weakness(flags >> offerWeaknessShift), Path: r.ownPath(), Movers: r.group()}
	})
	classes = append(classes, class{first: len(entries)})
	for i, c := range classes {
		if !c.planes {
			continue
		}
		var weak paths.Planes
		for _, name := range list(r, maxPlanes, "the number of planes", r.name) {
			weak = weak.With(ident.Plane(name))
		}
		for j := c.first; j < classes[i+1].first; j++ {
			entries[j].Value.WeakPlanes = weak
		}
	}
	return &Offers{entries}
}

// readEntries tells value the place of the first entry that will have it.
func readEntries[V comparable](r *reader, value func(first int) V) []Entry[V] {
	var entries []Entry[V]
	for classes := r.upTo(MaxBoxes, "the number of classes"); classes > 0 && r.err == nil; classes-- {
		v := value(len(entries))
		n := r.upTo(MaxBoxes-len(entries), "the number of packet sets")
		if len(entries)+n > cap(entries) {
			// The other classes are likely to be as large.
			entries = slices.Grow(entries, min(n*classes, len(r.buf), MaxBoxes))
		}
		for ; n > 0 && r.err == nil; n-- {
			entries = append(entries, Entry[V]{r.box(), v})
		}
	}
	return entries
}
