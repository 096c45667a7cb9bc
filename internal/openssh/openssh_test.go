package openssh

import (
	"fmt"
	"math/rand/v2"
	"path"
	"strings"
	"testing"
)

func TestMatchAgreesWithPathMatch(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	word := func(letters string) (s string) {
		for range random.IntN(7) {
			s += string(letters[random.IntN(len(letters))])
		}
		return s
	}
	for range 20_000 {
		pattern, name := word("ab*?"), word("ab")
		if want, _ := path.Match(pattern, name); Match(pattern, name) != want {
			t.Fatalf("%q and %q: want %t", pattern, name, want)
		}
	}
}

func TestMatchList(t *testing.T) {
	patterns := []string{"*.Example.com", "!git.*", "[::1]:22"}
	for name, want := range map[string]bool{"DB.example.com": true, "git.example.com": false, "[::1]:22": true, "1:22": false} {
		if MatchList(patterns, name) != want {
			t.Errorf("%s: want %t", name, want)
		}
	}
}

func TestParseCall(t *testing.T) {
	for args, want := range map[string]string{
		"ssh Build-7.x":                     "Build-7.x   [] [-- Build-7.x]",
		"ssh -tAp22 -l Root a@b@Db ls -p 1": "Db  22 [] [-A -p 22 -l Root -- a@b@Db ls -p 1]",
		"ssh db -F my -i k -- -F other":     "db my  [k] [-F my -i k -- db -F other]",
		"ssh -oPort=1 -- -x":                "-x  1 [] [-o Port=1 -- -x]",
		"ssh -E log ssh://me@Db:2":          "Db  2 [] [-- ssh://me@Db:2]",
		"ssh -oCertificateFile=c -p":        "   [c] [-o CertificateFile=c -p  --]",
	} {
		c := ParseCall(strings.Fields(args))
		if got := fmt.Sprintf("%s %s %s %s %s", c.Host, c.ConfigFile, c.Port, c.KeyFiles, c.ResolveArgs()); got != want {
			t.Errorf("%s: got %q", args, got)
		}
	}
}

func TestParseCallFindsRouteAndAgentOptions(t *testing.T) {
	for args, want := range map[string][3]bool{
		"ssh -A -o ForwardAgent=yes db":  {},
		"ssh -J bastion db":              {true, false, false},
		"ssh -o proxycommand=none db":    {true, false, false},
		"ssh -oIdentityAgent=/s db":      {false, true, false},
		"ssh -o ForwardAgent=/s db":      {false, false, true},
		"ssh db echo -o ForwardAgent=/s": {},
	} {
		c := ParseCall(strings.Fields(args))
		if got := [3]bool{c.GivesRoute, c.GivesAgent, c.ForwardsSocket}; got != want {
			t.Errorf("%s: got %v", args, got)
		}
	}
}
