package openssh

import (
	"cmp"
	"net/url"
	"slices"
	"strings"
)

const (
	flagsWithValue = "bceilmopBDEFIJLOPQRSWw"
	// flagsForAsking can change which sections apply, or what they mean.
	flagsForAsking = "aAbFiJlopPq46sN"
)

// A Call is the command line of an ssh.
type Call struct {
	Host       string   // as it was typed
	ConfigFile string   // of -F
	Port       string   // "" if none is given
	KeyFiles   []string // of -i, and of the options IdentityFile and CertificateFile

	GivesRoute     bool // by -J, or the option ProxyJump or ProxyCommand
	GivesAgent     bool // by the option IdentityAgent
	ForwardsSocket bool // the option ForwardAgent names the agent to forward
	IdentitiesOnly bool
	IsQuery        bool // With -G or -O, ssh makes no connection.

	options, operands []string
}

// ParseCall reads the arguments of ssh, its own name first.
func ParseCall(args []string) (c Call) {
	rest := args[min(1, len(args)):]
	// Options may also follow the destination. They end at the command.
	for len(rest) > 0 && rest[0] != "--" {
		isFlag := len(rest[0]) > 1 && rest[0][0] == '-'
		if !isFlag && len(c.operands) > 0 {
			break
		}
		if isFlag {
			rest = c.takeFlags(rest[0][1:], rest[1:])
		} else {
			c.operands, rest = []string{rest[0]}, rest[1:]
		}
	}
	if len(rest) > 0 && rest[0] == "--" {
		rest = rest[1:]
	}
	c.operands = append(c.operands, rest...)
	if len(c.operands) > 0 {
		c.takeDestination(c.operands[0])
	}
	return c
}

// takeFlags reads joined flags, as in -Ap22, and returns the arguments that are left.
func (c *Call) takeFlags(flags string, rest []string) []string {
	for i, flag := range flags {
		c.IsQuery = c.IsQuery || flag == 'G' || flag == 'O'
		if !strings.ContainsRune(flagsWithValue, flag) {
			c.keep(flag)
			continue
		}
		value := flags[i+1:]
		if value == "" && len(rest) > 0 {
			value, rest = rest[0], rest[1:]
		}
		c.keep(flag, value)
		c.takeValue(flag, value)
		break
	}
	return rest
}

func (c *Call) keep(flag rune, value ...string) {
	if strings.ContainsRune(flagsForAsking, flag) {
		c.options = append(append(c.options, "-"+string(flag)), value...)
	}
}

// keywords has the option that each of these flags stands for.
var keywords = map[rune]string{'p': "port", 'i': "identityfile", 'J': "proxyjump"}

func (c *Call) takeValue(flag rune, value string) {
	option := Line{keywords[flag], []string{value}}
	switch flag {
	case 'F':
		c.ConfigFile = value
	case 'o':
		option = ParseLine(value)
	}
	if len(option.Args) == 0 {
		return
	}
	switch value := option.Args[0]; option.Keyword {
	case "port":
		c.Port = cmp.Or(c.Port, value)
	case "identityfile", "certificatefile":
		c.KeyFiles = append(c.KeyFiles, value)
	case "proxyjump", "proxycommand":
		c.GivesRoute = true
	case "identityagent":
		c.GivesAgent = true
	case "forwardagent":
		c.ForwardsSocket = !ForwardsOwnAgent(value) && !IsNo(value)
	case "identitiesonly":
		c.IdentitiesOnly = IsYes(value)
	}
}

func (c *Call) takeDestination(destination string) {
	c.Host = destination[strings.LastIndexByte(destination, '@')+1:]
	if u, err := url.Parse(destination); err == nil && u.Scheme == "ssh" {
		c.Host = u.Hostname()
		c.Port = cmp.Or(c.Port, u.Port())
	}
}

// ResolveArgs returns the arguments with which `ssh -G` tells what this ssh would do.
func (c Call) ResolveArgs() []string {
	return append(append(append([]string(nil), c.options...), "--"), c.operands...)
}

// CallTo returns the command line of a plain ssh to a host.
func CallTo(host string) Call { return ParseCall([]string{"ssh", "--", host}) }

// WithoutLookUps returns a call for which ssh asks no name server.
func (c Call) WithoutLookUps() Call {
	c.options = append([]string{"-o", "CanonicalizeHostname=no"}, c.options...)
	return c
}

// WithFile returns the call with -F, which beats an earlier one.
func (c Call) WithFile(path string) Call {
	c.ConfigFile = path
	c.options = append(slices.Clone(c.options), "-F", path)
	return c
}
