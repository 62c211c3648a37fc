# For window_check.py: a small window from which a file is dragged, as from a file manager.
package require tkdnd
wm overrideredirect . 1
wm geometry . 120x80+100+300
tkdnd::drag_source register . DND_Files
bind . <<DragInitCmd>> {list copy DND_Files $argv}
