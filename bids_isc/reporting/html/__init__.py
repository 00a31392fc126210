"""Draw a report's parts, and put them into one page.

Results are matplotlib figures in one style (``canvas``), which serve both the page and the figure files. Tables, the
slice viewer and the participants' time lines are HTML. Nothing here keeps state between calls, apart from caches of
constant data.
"""
