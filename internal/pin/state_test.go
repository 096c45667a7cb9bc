package pin

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"hwagent/cache"
	"hwagent/internal/faketime"
	"hwagent/internal/yubikey"
)

// applyEvents applies a list of events, separated by spaces. A duration lets that much time pass,
// and "typed:TTL" creates the attempt that the next "accepted" refers to.
func applyEvents(t *testing.T, s *State, events string) {
	var attempt Attempt
	for event := range strings.FieldsSeq(events) {
		name, ttl, _ := strings.Cut(event, ":")
		d, _ := time.ParseDuration(ttl)
		do, known := map[string]func(){
			"typed":            func() { attempt = Attempt{Tries: 3, Term: cache.Term{Entered: time.Now(), TTL: d}} },
			"one-use":          func() { attempt.OneUse = true },
			"accepted":         func() { s.accepted(attempt) },
			"rejected":         s.rejected,
			"unanswered":       func() { s.unanswered(attempt) },
			"refused":          func() { s.refused(Request{}, false) },
			"refused-verified": func() { s.refused(Request{}, true) },
			"logout":           s.loggedOut,
			"signed":           s.signed,
			"found-unlocked":   s.foundUnlocked,
			"wiped":            s.wiped,
		}[name]
		if pause, err := time.ParseDuration(event); err == nil {
			time.Sleep(pause)
		} else if known {
			do()
		} else {
			t.Fatal("unknown event ", event)
		}
	}
}

// describeDecision describes what s decides for a request, in the notation of the table below.
func describeDecision(s *State, r Request, tries int) string {
	result := map[Step]string{Sign: "sign", Probe: "probe", Verify: "ask"}[s.firstStep(r)]
	if result == "ask" {
		s.triesRead(tries)
	}
	if result == "ask" && s.maySend(r, tries) {
		result = "cached"
	}
	if s.mayUseExternalUnlock(r) {
		result = "foreign unlock or " + result
	}
	if wait, needed := s.logoutDelay(); needed {
		result += fmt.Sprint(", logout in ", wait)
	}
	return result
}

func TestDecisions(t *testing.T) {
	const hour, zero = "typed:1h accepted ", "typed:0s accepted "
	once, always := Request{Policy: yubikey.Once, TTL: time.Hour}, Request{Policy: yubikey.Always, TTL: time.Hour}
	uncached, brief := Request{Policy: yubikey.Once}, Request{Policy: yubikey.Once, TTL: time.Minute}
	tsh := Request{Policy: yubikey.Once, TTL: time.Hour, HasCardAccess: true}
	for _, c := range []struct {
		events  string
		request Request
		tries   int
		want    string
	}{
		{"", Request{Policy: yubikey.Never}, 3, "sign"},
		{"", once, 3, "ask"},
		{"", Request{Policy: yubikey.Unknown}, 3, "probe"},

		{hour, once, 3, "sign, logout in 0s"},
		{hour, always, 3, "cached, logout in 0s"},
		{hour + "logout 59m", once, 3, "cached"},
		{hour + "logout", once, 2, "cached"},
		{hour + "logout", once, 1, "ask"},
		{hour + "1h", once, 3, "ask, logout in 0s"},
		{hour + "1m", brief, 3, "ask, logout in 0s"},
		{"typed:1m accepted 1m", once, 3, "ask, logout in 0s"},
		{"typed:1h 59m accepted 1m", once, 3, "ask, logout in 0s"},
		{hour + "logout 59m accepted 1m", once, 3, "ask, logout in 0s"},

		{zero + "4s", uncached, 3, "sign, logout in 1s"},
		{zero + "4s", once, 3, "sign, logout in 1s"},
		{zero + "5s", once, 3, "ask, logout in 0s"},
		{zero, always, 3, "ask, logout in 5s"},
		{zero + "logout", uncached, 3, "ask"},
		{"typed:0s one-use accepted", always, 3, "ask, logout in 0s"},
		{hour + "1m " + zero + "logout", once, 3, "cached"},
		{hour + "logout", uncached, 3, "ask"},
		{hour + "logout 4s", Request{Policy: yubikey.Once, AfterPrompt: true}, 3, "cached"},
		{hour + "logout 5s", Request{Policy: yubikey.Once, AfterPrompt: true}, 3, "ask"},
		{hour + "logout", Request{Policy: yubikey.Always, AfterPrompt: true}, 3, "ask"},

		{hour + "wiped", once, 3, "ask, logout in 0s"},
		{zero + "wiped", once, 3, "ask, logout in 0s"},
		{"typed:1h 1s wiped accepted", once, 3, "ask, logout in 0s"},
		{"wiped 1s " + hour, once, 3, "sign, logout in 0s"},
		{hour + "rejected", once, 2, "ask"},
		{hour + "logout unanswered", once, 3, "cached, logout in 0s"},
		{hour + "logout unanswered", once, 2, "ask, logout in 0s"},
		{hour + "logout unanswered accepted logout", once, 2, "cached"},

		{zero + "6s signed 4s", uncached, 3, "sign, logout in 1s"},
		{zero + "signed 4s signed 1s", uncached, 3, "ask, logout in 0s"},
		{zero + "wiped signed", uncached, 3, "ask, logout in 0s"},
		{zero + "logout signed", uncached, 3, "ask"},
		{"typed:0s one-use accepted 1s signed", always, 3, "ask, logout in 0s"},
		{"typed:2s accepted 6s signed", once, 3, "ask, logout in 0s"},

		{zero + "signed 1s " + hour, once, 3, "sign, logout in 0s"},
		{zero + "signed 1s " + hour + "signed", once, 3, "sign, logout in 4s"},
		{zero + "signed 1s typed:0s one-use accepted", always, 3, "ask, logout in 0s"},
		{zero + "signed 1s typed:0s one-use accepted signed", always, 3, "ask, logout in 4s"},
		{zero + "signed 1s unanswered", once, 3, "ask, logout in 0s"},

		{"", tsh, 3, "foreign unlock or ask"},
		{hour + "logout", tsh, 3, "cached"},
		{hour + "wiped", tsh, 3, "ask, logout in 0s"},
		{"found-unlocked 4s", tsh, 3, "sign, logout in 1s"},
		{"found-unlocked 6s signed 5s", tsh, 3, "ask, logout in 0s"},
		{"found-unlocked", once, 3, "ask, logout in 5s"},
		{"found-unlocked " + hour, once, 3, "sign, logout in 0s"},
		{"found-unlocked " + zero, once, 3, "sign, logout in 5s"},
		{"", Request{Policy: yubikey.Always, HasCardAccess: true}, 3, "ask"},

		{zero + "refused", once, 3, "ask, logout in 5s"},
		{hour + "logout", Request{TTL: time.Hour}, 3, "cached"},
		{"refused wiped", Request{}, 3, "ask"},
		{"refused wiped", Request{Slot: 0x9a}, 3, "probe"},
		{"refused " + hour, Request{TTL: time.Hour}, 3, "sign, logout in 0s"},
		{"refused-verified refused " + hour, Request{TTL: time.Hour}, 3, "cached, logout in 0s"},
	} {
		faketime.Test(t, func(t *testing.T) {
			var s State
			applyEvents(t, &s, c.events)
			if got := describeDecision(&s, c.request, c.tries); got != c.want {
				t.Errorf("after %q, %+v with %d tries: got %q, want %q", c.events, c.request, c.tries, got, c.want)
			}
		})
	}
}
