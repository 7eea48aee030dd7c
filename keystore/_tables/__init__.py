"""One table. Five classes stand for it, each in a module of its own:

    schema.TableSchema      what a table is: its name, its options and its epochs
    epoch.Epoch             a model, and where the pages and the log coded under it lie
    view.TableView          a table at one commit: its counters, and a view of each epoch
    epoch_view.EpochView    an epoch at one commit: its pages, with its log laid over them
    writer.TableWriter      one write transaction's changes to a table

The first two belong to no transaction, so all threads share them. The readers of a commit share its
views. A writer has views of its own, and changes them.
"""
