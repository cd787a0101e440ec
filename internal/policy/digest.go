package policy

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
)

// A Digest stands for a policy's meaning: the requirements' names and their order
// do not count. It is zero for no policy.
type Digest uint64

func (d Digest) String() string {
	if d == 0 {
		return "none"
	}
	return fmt.Sprintf("%016x", uint64(d))
}

// DigestOf returns the digest of a policy. Neighbours compare digests and the
// kernel stores one, so the text that is hashed must not change between releases.
func DigestOf(policy []Requirement) Digest {
	if len(policy) == 0 {
		return 0
	}
	lines := make([]string, len(policy))
	for i, r := range policy {
		lines[i] = fmt.Sprintln(unordered(r.Dst), unordered(r.Src), unordered(r.Proto), unordered(r.DPort), unordered(r.SPort),
			unordered(r.From), r.Deny, r.Via, unordered(r.Avoid), r.MaxHops, r.Symmetric)
	}
	slices.Sort(lines)
	return hash(strings.Join(slices.Compact(lines), ""))
}

func hash(text string) Digest {
	sum := sha256.Sum256([]byte(text))
	return Digest(max(binary.BigEndian.Uint64(sum[:]), 1))
}

func unordered[T any](list []T) []string {
	words := make([]string, len(list))
	for i, v := range list {
		words[i] = fmt.Sprint(v)
	}
	slices.Sort(words)
	return slices.Compact(words)
}
