def console_tables(f): return ""
def build_report(f): return ""
