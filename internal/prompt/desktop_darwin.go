package prompt

import (
	"context"
	"os/exec"
)

const osascript = "/usr/bin/osascript"

// desktops is the login session, which needs no variables.
func desktops(context.Context, int) [][]string { return [][]string{nil} }

// graphicalPinentries has full paths too, since launchd's PATH lacks them.
func graphicalPinentries([]string) []string {
	return []string{"pinentry-mac", "/opt/homebrew/bin/pinentry-mac", "/usr/local/bin/pinentry-mac",
		"/usr/local/MacGPG2/libexec/pinentry-mac.app/Contents/MacOS/pinentry-mac"}
}

// script returns a command that runs body. Text goes in as arguments, never as code.
func script(body string, args ...string) []string {
	return append([]string{osascript, "-e", "on run argv", "-e", body, "-e", "end run", "--"}, args...)
}

func nativeMethods() []method {
	return []method{askpass("a macOS dialog", nil, false, func(confirm bool, text string) []string {
		if confirm {
			return script(`display dialog (item 1 of argv) with title "hwagent" buttons {"Deny", "Allow"} `+
				`cancel button "Deny" with icon caution`+"\n"+`return "yes"`, text)
		}
		const dialog = `display dialog (item 1 of argv) with title "hwagent" default answer "" with hidden answer`
		return script("text returned of ("+dialog+")", text)
	})}
}

// showNotice posts a banner. macOS takes it down by itself: a program that is not
// an app bundle cannot.
func showNotice(ctx context.Context, _ int, title, text string) error {
	argv := script("display notification (item 2 of argv) with title (item 1 of argv)", title, text)
	return exec.CommandContext(ctx, argv[0], argv[1:]...).Run()
}

func postNotice(ctx context.Context, title, text string) error {
	return showNotice(ctx, 0, title, text)
}
