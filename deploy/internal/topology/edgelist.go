package topology

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/magnalium/magnalium/internal/textfile"
)

// The range of a weight keeps every sum along a path exact enough to compare.
const (
	minWeight = 1e-6
	maxWeight = 1e9
)

// Parse reads an edge list. Routers keep the order of their first mention.
// A line gives the other direction of the earliest link that still lacks it, and
// otherwise adds a link, so a line repeated in one direction is a parallel link.
func Parse(file, text string) (*Graph, error) {
	list := edgeList{places: map[string]int{}, oneWay: map[[2]int][]int{}}
	var notes []string
	for line, words := range textfile.Fields(norm.NFC.String(text)) {
		if len(list.labels) == 0 {
			if format := formatByContent(words); format != "" {
				return nil, unsupported(file, format)
			}
			if isHeading(words) {
				return nil, textfile.Errorf(file, line, "this is a heading, not a link: start the line with #")
			}
		}
		weight, err := parseLine(words)
		if err == nil {
			err = list.add(words[0], words[1], weight)
		}
		if err != nil {
			return nil, &textfile.Error{File: file, Line: line, Err: err}
		}
		if words[0] == words[1] {
			notes = append(notes, fmt.Sprintf("%s:%d: left out the link from %q to itself", file, line, words[0]))
		}
	}
	if len(list.links) == 0 {
		return nil, textfile.Errorf(file, 0, "there is no link between two routers")
	}
	return &Graph{Routers: nameRouters(list.labels), Links: list.links, Notes: notes}, nil
}

func isHeading(words []string) bool {
	headings := []string{"source target", "source destination", "src dst", "from to"}
	return len(words) > 1 && slices.Contains(headings, strings.ToLower(words[0]+" "+words[1]))
}

// parseLine checks the words of one link and returns its weight.
func parseLine(words []string) (float64, error) {
	if len(words) < 2 || len(words) > 3 {
		return 0, fmt.Errorf("want \"a b [weight]\", separated by spaces or tabs, but found %.60q", strings.Join(words, " "))
	}
	for _, name := range words[:2] {
		if strings.HasSuffix(name, ",") || strings.HasSuffix(name, ";") || name[0] == '"' {
			return 0, fmt.Errorf("%.60q is punctuated: separate names with spaces or tabs alone, and do not quote them", name)
		}
	}
	if len(words) == 2 {
		return 1, nil
	}
	if strings.Trim(words[1], "<->") == "" {
		return 0, errors.New("write a link as \"a b\", with no dash or arrow between the names")
	}
	weight, err := strconv.ParseFloat(words[2], 64)
	if err != nil || !(weight >= minWeight && weight <= maxWeight) {
		return 0, fmt.Errorf("the weight %.60q is not a number, such as 2.5, from %f to %.0f", words[2], minWeight, maxWeight)
	}
	return weight, nil
}

type edgeList struct {
	labels []string
	places map[string]int
	links  []Link
	// oneWay holds, for an ordered pair, the links listed in that direction only.
	oneWay map[[2]int][]int
}

func (l *edgeList) add(from, to string, weight float64) error {
	a, b := l.place(from), l.place(to)
	forward, reverse := [2]int{a, b}, [2]int{b, a}
	switch waiting := l.oneWay[reverse]; {
	case len(l.labels) > MaxRouters:
		return fmt.Errorf("there are more routers than the limit of %d", MaxRouters)
	case a == b:
	case len(waiting) > 0:
		l.links[waiting[0]].BA = weight
		l.oneWay[reverse] = waiting[1:]
	case len(l.links) == MaxLinks:
		return fmt.Errorf("there are more links than the limit of %d", MaxLinks)
	default:
		l.oneWay[forward] = append(l.oneWay[forward], len(l.links))
		l.links = append(l.links, Link{A: a, B: b, AB: weight, BA: weight})
	}
	return nil
}

func (l *edgeList) place(label string) int {
	place, ok := l.places[label]
	if !ok {
		place = len(l.labels)
		l.places[label] = place
		l.labels = append(l.labels, label)
	}
	return place
}
