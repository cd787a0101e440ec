package flood

// Counters count what a Node has done since it started. A frame that is refused
// is counted under one reason.
type Counters struct {
	// Sent and Received count all frames, and SentBytes and ReceivedBytes their lengths.
	Sent, Received, SentBytes, ReceivedBytes uint64
	// Unsent counts frames that the kernel would not take. Package ether fills it in.
	Unsent uint64
	// Retransmitted counts segments that were sent again.
	Retransmitted uint64
	// Resets counts sessions ended by Reset, a full queue or a broken stream.
	Resets uint64
	// HelloBytes is the part of SentBytes that hellos took.
	HelloBytes uint64
	// Broadcasts counts frames that served several sessions, and SavedBytes the
	// bytes of messages that they did not have to repeat.
	Broadcasts, SavedBytes uint64
	// Throttled counts the times that frames had to wait for a byte budget.
	Throttled uint64
	// Weakened counts the times that we found a link weak, and Predicted those
	// of them when it was still above the threshold.
	Weakened, Predicted uint64
	// Drops counts the failures that the kernel or a radio reported towards neighbours.
	Drops uint64
	// Readings and BadReadings count the lines of the quality feed that were taken
	// and refused. Package ether fills them in.
	Readings, BadReadings uint64

	// Unauthenticated frames were altered, or made with another key.
	Unauthenticated uint64
	// Replayed frames were seen before, or belong to an earlier incarnation or session.
	Replayed uint64
	// Unproven frames come from a sender that has yet to echo a challenge. Each
	// first contact has a few. Many mean a one-way link, or the replay of frames
	// that this Node never saw.
	Unproven uint64
	// Truncated frames are shorter than they claim.
	Truncated uint64
	// Malformed frames break the format.
	Malformed uint64
	// UnknownVersion and UnknownType frames come from another release.
	UnknownVersion, UnknownType uint64
	// Misdirected frames are our own, are for another station, or arrived on an
	// interface that is not in use.
	Misdirected uint64
	// Crowded frames come from a sender for which its link has no room.
	Crowded uint64
}
