package prompt

import (
	"context"
	"os/exec"
)

const osascript = "/usr/bin/osascript"

// desktops returns one empty environment, because the login session is reached without any variables.
func desktops(context.Context, int) [][]string { return [][]string{nil} }

// graphicalPinentries lists pinentry-mac, also by its usual full paths because launchd's PATH lacks them.
func graphicalPinentries([]string) []string {
	return []string{"pinentry-mac", "/opt/homebrew/bin/pinentry-mac", "/usr/local/bin/pinentry-mac",
		"/usr/local/MacGPG2/libexec/pinentry-mac.app/Contents/MacOS/pinentry-mac"}
}

// appleScript returns a command that runs body. Text is passed as arguments, and never as code.
func appleScript(body string, args ...string) []string {
	return append([]string{osascript, "-e", "on run argv", "-e", body, "-e", "end run", "--"}, args...)
}

func nativeMethods() []method {
	return []method{askpass("a macOS dialog", nil, false, func(confirm bool, text string) []string {
		if confirm {
			return appleScript(`display dialog (item 1 of argv) with title "hwagent" buttons {"Deny", "Allow"} `+
				`cancel button "Deny" with icon caution`+"\n"+`return "yes"`, text)
		}
		const dialog = `display dialog (item 1 of argv) with title "hwagent" default answer "" with hidden answer`
		return appleScript("text returned of ("+dialog+")", text)
	})}
}

// showNotification posts a banner, and leaves it to macOS to remove it. Only an app bundle can do that itself.
func showNotification(ctx context.Context, _ int, title, text string) error {
	argv := appleScript("display notification (item 2 of argv) with title (item 1 of argv)", title, text)
	return exec.CommandContext(ctx, argv[0], argv[1:]...).Run()
}

func postNotification(ctx context.Context, title, text string) error {
	return showNotification(ctx, 0, title, text)
}
