"""A worker's program: runs each job that it is sent, and answers with its result.

It ends on any error. The parent then runs the job itself, and meets the error there.
"""

from ..jobs import run
from .messages import Conversation, named
from .process import Parent

if __name__ == "__main__":
    parent = Parent()
    conversation = Conversation()
    for message in parent.messages():
        name, arguments = conversation.decode(message)
        parent.send(conversation.encode(run(parent.telling(named(name)(*arguments)))))
