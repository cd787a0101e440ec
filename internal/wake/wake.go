// Package wake tells a goroutine that there is work, without waiting for it.
package wake

// Up leaves a token in a channel with room for one, unless one is there already.
func Up(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
