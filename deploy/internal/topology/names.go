package topology

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/magnalium/magnalium/internal/ident"
)

var (
	simple     = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]*$`)
	separators = regexp.MustCompile(`[^A-Za-z0-9_]+`)
	// spelt holds the letters whose accent is no mark of its own.
	spelt = strings.NewReplacer("ø", "o", "Ø", "O", "ł", "l", "Ł", "L", "đ", "d", "Đ", "D", "ı", "i", "ß", "ss", "æ", "ae", "Æ", "AE", "œ", "oe", "Œ", "OE")
)

// IsSimple reports whether name is safe as a router's name, a file name and a
// command's argument.
func IsSimple(name string) bool {
	return len(name) <= ident.MaxLen && simple.MatchString(name)
}

// nameRouters keeps the labels that are simple, and derives a name for each other
// and each repeat. Only among repeats do the names depend on the labels' order.
func nameRouters(labels []string) []Router {
	routers := make([]Router, len(labels))
	taken := map[string]bool{}
	var unfit []int
	for i, label := range labels {
		if IsSimple(label) && !taken[label] {
			routers[i].Name, taken[label] = ident.Router(label), true
		} else {
			unfit = append(unfit, i)
		}
	}
	slices.SortStableFunc(unfit, func(i, j int) int { return strings.Compare(labels[i], labels[j]) })
	for _, i := range unfit {
		stem := simplify(labels[i])
		name := stem
		for n := 2; taken[name]; n++ {
			name = fmt.Sprintf("%s-%d", stem, n)
		}
		routers[i], taken[name] = Router{Name: ident.Router(name), Label: labels[i]}, true
	}
	return routers
}

// simplify returns a simple name like label, with room left for a number.
func simplify(label string) string {
	unaccented := strings.Map(func(r rune) rune {
		if unicode.Is(unicode.Mn, r) {
			return -1
		}
		return r
	}, norm.NFD.String(label))
	stem := label
	if !IsSimple(label) {
		stem = strings.Trim(separators.ReplaceAllString(spelt.Replace(unaccented), "-"), "-")
	}
	return cmp.Or(stem[:min(len(stem), ident.MaxLen-len("-1000"))], "router")
}
