package text

import (
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"
)

func TestClean(t *testing.T) {
	for in, want := range map[string]string{
		`zoë "a\b" 日本`: `zoë "a\b" 日本`, "a\nb\r\t\x00": `a\nb\r\t\x00`, "\x1b[2J\u009b": `\x1b[2J\u009b`,
		"\u202e\u2028\xff": `\u202e\u2028\xff`, strings.Repeat("é", 161): strings.Repeat("é", 160) + "…",
	} {
		if got := Clean(in); got != want {
			t.Errorf("Clean(%q) = %q, want %q", in, got, want)
		}
	}
}

func FuzzClean(f *testing.F) {
	f.Add("plain")
	f.Add(strings.Repeat("\x1b\xff\U000e0001", 100))
	f.Fuzz(func(t *testing.T, in string) {
		got := Clean(in)
		if !utf8.ValidString(got) || utf8.RuneCountInString(got) > maxRunes+1 || strings.ContainsFunc(got, func(r rune) bool { return !strconv.IsPrint(r) }) {
			t.Errorf("Clean(%q) = %q", in, got)
		}
	})
}

func TestDuration(t *testing.T) {
	for in, want := range map[string]string{"0s": "0s", "59.6s": "1m", "14m59s": "14m59s", "1h": "1h", "7h59m30s": "7h59m", "50h": "2d2h"} {
		d, _ := time.ParseDuration(in)
		if got := Duration(d); got != want {
			t.Errorf("Duration(%s) = %s, want %s", in, got, want)
		}
	}
}
