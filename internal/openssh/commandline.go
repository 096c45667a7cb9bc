package openssh

import (
	"cmp"
	"net/url"
	"slices"
	"strings"
)

const (
	flagsWithValue = "bceilmopBDEFIJLOPQRSWw"
	// flagsForResolving are passed on to `ssh -G`, because they can change which sections apply, or what they mean.
	flagsForResolving = "aAbFiJlopPq46sN"
)

// A Call is a parsed ssh command line.
type Call struct {
	Host       string   // This is the host as it was typed.
	ConfigFile string   // This is the value of -F.
	Port       string   // This is "" if no port is given.
	KeyFiles   []string // These come from -i, and from the options IdentityFile and CertificateFile.

	GivesRoute     bool // The command line has -J, or the option ProxyJump or ProxyCommand.
	GivesAgent     bool // The command line has the option IdentityAgent.
	ForwardsSocket bool // The option ForwardAgent names the socket to forward.
	IdentitiesOnly bool
	IsQuery        bool // The command line has -G or -O, so ssh makes no connection.

	options, operands []string
}

// ParseCall parses the arguments of ssh. The first one is the program's name.
func ParseCall(args []string) (c Call) {
	rest := args[min(1, len(args)):]
	// Options may also follow the destination. They end at the command.
	for len(rest) > 0 && rest[0] != "--" {
		isFlag := len(rest[0]) > 1 && rest[0][0] == '-'
		if !isFlag && len(c.operands) > 0 {
			break
		}
		if isFlag {
			rest = c.parseFlags(rest[0][1:], rest[1:])
		} else {
			c.operands = []string{rest[0]}
			rest = rest[1:]
		}
	}
	if len(rest) > 0 && rest[0] == "--" {
		rest = rest[1:]
	}
	c.operands = append(c.operands, rest...)
	if len(c.operands) > 0 {
		c.parseDestination(c.operands[0])
	}
	return c
}

// parseFlags reads joined flags, as in -Ap22, and returns the arguments that are left.
func (c *Call) parseFlags(flags string, rest []string) []string {
	for i, flag := range flags {
		c.IsQuery = c.IsQuery || flag == 'G' || flag == 'O'
		if !strings.ContainsRune(flagsWithValue, flag) {
			c.keepForResolving(flag)
			continue
		}
		value := flags[i+1:]
		if value == "" && len(rest) > 0 {
			value, rest = rest[0], rest[1:]
		}
		c.keepForResolving(flag, value)
		c.parseValue(flag, value)
		break
	}
	return rest
}

func (c *Call) keepForResolving(flag rune, value ...string) {
	if strings.ContainsRune(flagsForResolving, flag) {
		c.options = append(c.options, "-"+string(flag))
		c.options = append(c.options, value...)
	}
}

// flagKeywords maps a flag to the option that it stands for.
var flagKeywords = map[rune]string{'p': "port", 'i': "identityfile", 'J': "proxyjump"}

func (c *Call) parseValue(flag rune, value string) {
	option := Line{flagKeywords[flag], []string{value}}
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

func (c *Call) parseDestination(destination string) {
	c.Host = destination[strings.LastIndexByte(destination, '@')+1:]
	if u, err := url.Parse(destination); err == nil && u.Scheme == "ssh" {
		c.Host = u.Hostname()
		c.Port = cmp.Or(c.Port, u.Port())
	}
}

// ResolveArgs returns the arguments with which `ssh -G` prints the configuration for this call.
func (c Call) ResolveArgs() []string {
	return slices.Concat(c.options, []string{"--"}, c.operands)
}

// CallTo returns the command line of a plain ssh to a host.
func CallTo(host string) Call { return ParseCall([]string{"ssh", "--", host}) }

// WithoutLookUps returns the call with CanonicalizeHostname turned off, so that ssh makes no DNS queries.
func (c Call) WithoutLookUps() Call {
	c.options = append([]string{"-o", "CanonicalizeHostname=no"}, c.options...)
	return c
}

// WithFile returns the call with -F path, which overrides an earlier -F.
func (c Call) WithFile(path string) Call {
	c.ConfigFile = path
	c.options = append(slices.Clone(c.options), "-F", path)
	return c
}
